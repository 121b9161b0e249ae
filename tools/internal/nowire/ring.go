package nowire

import (
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/frame"
	"github.com/wirekv/wirekv/internal/datagram"
	"github.com/wirekv/wirekv/internal/fastpath"
	"github.com/wirekv/wirekv/tools/internal/mctext"
	"github.com/wirekv/wirekv/tools/internal/workload"
	"github.com/wirekv/wirekv/xdp"
)

// ringSize is that of a worker's receive ring. By the time that the last frame
// is written the first has left the core's nearest caches, so the server finds
// its requests about as far away as a NIC would put them.
const ringSize = 2048

var route = frame.Route{
	SrcMAC: [6]byte{2, 0, 0, 0, 0, 2}, Src: netip.MustParseAddrPort("198.18.0.2:40000"),
	DstMAC: [6]byte{2, 0, 0, 0, 0, 1}, Dst: netip.MustParseAddrPort("198.18.0.1:11211"),
}

// A ring is a worker's frames and the requests that are in them.
type ring struct {
	items   *workload.Items
	source  workload.Source
	handler dataplane.Handler
	stage   *fastpath.Stage

	memory   []byte
	header   [frame.MaxHeaderLen]byte
	layout   frame.Datagram
	requests [ringSize]mctext.Request
	in, out  []xdp.Desc
}

func (s *Server) newRing(source workload.Source) (*ring, error) {
	memory, err := unix.Mmap(-1, 0, ringSize*xdp.FrameSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("mapping frames: %w", err)
	}
	r := &ring{items: s.items, source: source, handler: s.protocol.NewHandler(), memory: memory}
	r.stage = fastpath.New(r.handler, fastpath.Config{})
	r.layout = frame.Build(r.header[:], route)
	ids := make([]workload.ID, ringSize)
	for i := range r.requests {
		r.requests[i].IDs = ids[i : i : i+1]
	}
	return r, nil
}

func (r *ring) close() {
	r.handler.Close()
	_ = unix.Munmap(r.memory) // fails only for what was never mapped
}

// fill writes n requests where the kernel would put them.
func (r *ring) fill(n int) {
	r.in = r.in[:0]
	for i := range n {
		d := xdp.Desc{Addr: uint64(i*xdp.FrameSize + unix.XDP_PACKET_HEADROOM)}
		b := append(d.In(r.memory), r.header[:r.layout.HeaderLen()]...)
		payload := b[len(b):][:datagram.HeaderLen]
		datagram.Header{ID: uint16(i), Total: 1}.Put(payload)
		r.requests[i].Draw(r.source)
		payload = r.requests[i].Append(payload, r.items)
		d.Len = uint32(r.layout.Seal(b, len(payload), uint16(i)))
		r.in = append(r.in, d)
	}
}

// serve does what a worker does between its receive and transmit rings.
func (r *ring) serve() {
	r.out = r.out[:0]
	for batch := range slices.Chunk(r.in, fastpath.BatchSize) {
		r.stage.Load(r.memory, batch)
		for r.stage.More() {
			r.out = append(r.out, r.stage.Answer()...)
		}
	}
}

// check verifies each reply's checksums, addresses, number and contents.
func (r *ring) check() error {
	if len(r.out) != len(r.in) {
		return fmt.Errorf("%d replies to %d requests", len(r.out), len(r.in))
	}
	for i, d := range r.out {
		var reply frame.Datagram
		b := d.In(r.memory)
		if err := reply.Parse(b); err != nil {
			return err
		}
		payload, request := reply.Payload(b), &r.requests[i]
		if reply.Destination(b) != route.Src || reply.Source(b) != route.Dst || [6]byte(b) != route.SrcMAC ||
			len(payload) < datagram.HeaderLen || datagram.Parse(payload) != (datagram.Header{ID: uint16(i), Total: 1}) {
			return fmt.Errorf("a reply has the wrong headers: %x", b)
		}
		body := payload[datagram.HeaderLen:]
		n, verdict := request.Check(body, r.items)
		if verdict != mctext.Right || n != len(body) || !request.Class.Writes() && request.Hits() == 0 {
			return fmt.Errorf("a %v was answered with %q", request.Class, body)
		}
	}
	return nil
}
