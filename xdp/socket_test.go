package xdp_test

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/bpf"
	"github.com/wirekv/wirekv/dataplane/frame"
	"github.com/wirekv/wirekv/internal/test/netlab"
	"github.com/wirekv/wirekv/internal/test/netlab/netlabtest"
	"github.com/wirekv/wirekv/internal/test/testenv"
	"github.com/wirekv/wirekv/xdp"
)

const ringSize = 64

// A wire is a socket at each end of a veth pair, for numbered frames.
type wire struct {
	*netlab.Pair
	t              *testing.T
	from, to       *xdp.Socket
	route          frame.Route
	sent, received uint32
	descs          [ringSize]xdp.Desc
}

var must = testenv.Must

func newWire(t *testing.T, busyPoll time.Duration) *wire {
	w := &wire{Pair: netlabtest.Pair(t, netlab.Config{}), t: t}
	open := func(e *netlab.End) *xdp.Socket {
		return netlabtest.Open(t, e.Namespace, func() (*xdp.Socket, error) {
			return xdp.Open(xdp.Config{Ifindex: e.Index, RxFrames: ringSize, TxFrames: ringSize, BusyPoll: busyPoll})
		})
	}
	w.from, w.to = open(w.Client), open(w.Server)
	w.route = frame.Route{
		SrcMAC: [6]byte(w.Client.MAC), DstMAC: [6]byte(w.Server.MAC),
		Src: netip.AddrPortFrom(w.Client.IPv4, 7), Dst: netip.AddrPortFrom(w.Server.IPv4, 7),
	}
	p := netlabtest.Open(t, w.Server.Namespace, func() (*bpf.Program, error) { return bpf.Load(1) })
	must(t, p.SetSocket(0, w.to.FD()))
	must(t, p.SetRules(bpf.Rules{
		MAC: w.route.DstMAC, Services: []netip.AddrPort{w.route.Dst}, Allow: []netip.Prefix{netip.PrefixFrom(w.Client.IPv4, 32)},
	}))
	must(t, w.Server.Do(func() error { return p.Attach(w.Server.Index, bpf.Native) }))
	return w
}

// queue transmits n frames without flushing them.
func (w *wire) queue(n int) {
	if got := w.from.Alloc(w.descs[:n]); got != n {
		w.t.Fatalf("allocated %d frames of %d", got, n)
	}
	for i := range n {
		f := w.from.Frame(w.descs[i])
		f = f[:cap(f)]
		d := frame.Build(f, w.route)
		binary.BigEndian.PutUint32(f[d.HeaderLen():], w.sent)
		w.descs[i].Len = uint32(d.Seal(f, 4, 0))
		w.sent++
	}
	w.from.Transmit(w.descs[:n])
}

func (w *wire) flush() {
	for deadline := time.Now().Add(10 * time.Second); w.from.Pending() > 0; {
		if err := w.from.Flush(); err != nil || time.Now().After(deadline) {
			w.t.Fatalf("%d frames are unsent: %v", w.from.Pending(), err)
		}
	}
}

// expect receives the next n frames, in order.
func (w *wire) expect(n int) {
	for deadline := time.Now().Add(10 * time.Second); n > 0; {
		got := w.descs[:w.to.Receive(w.descs[:n])]
		for _, d := range got {
			if f := w.to.Frame(d); len(f) != 46 || binary.BigEndian.Uint32(f[42:]) != w.received {
				w.t.Fatalf("frame %d is %x", w.received, f)
			}
			w.received++
		}
		w.to.Free(got...)
		must(w.t, w.to.Flush())
		n -= len(got)
		if n > 0 {
			must(w.t, w.to.Wait(time.Until(deadline).Abs()))
		}
		if time.Now().After(deadline) {
			w.t.Fatalf("frame %d never came", w.received)
		}
	}
}

func (w *wire) carry(n int) {
	w.queue(n)
	w.flush()
	w.expect(n)
}

func TestFramesGoRoundTheRings(t *testing.T) {
	for _, busyPoll := range []time.Duration{0, 20 * time.Microsecond} {
		w := newWire(t, busyPoll)
		for i := range 500 {
			w.carry(1 + i%ringSize)
		}
		if allocs := testing.AllocsPerRun(100, func() { w.carry(8) }); allocs != 0 {
			t.Errorf("%v allocations a batch", allocs)
		}
		if w.from.Held() != 0 || w.to.Held() != 0 || w.to.ZeroCopy() {
			t.Errorf("held %d and %d frames; zero-copy %v", w.from.Held(), w.to.Held(), w.to.ZeroCopy())
		}
	}
}

func TestOverflowIsCountedAndPasses(t *testing.T) {
	w := newWire(t, 0)
	for range 3 {
		w.queue(ringSize)
		w.flush()
	}
	var stats xdp.Stats
	for deadline := time.Now().Add(10 * time.Second); stats.RxDropped != 2*ringSize; time.Sleep(time.Millisecond) {
		var err error
		if stats, err = w.to.Stats(); err != nil || time.Now().After(deadline) {
			t.Fatalf("%+v: %v", stats, err)
		}
	}
	w.expect(ringSize)
	w.received = w.sent
	w.carry(ringSize)
}

func TestInvalidFramesAreNotLost(t *testing.T) {
	w := newWire(t, 0)
	w.from.Alloc(w.descs[:2])
	w.descs[1].Len = xdp.FrameSize + 1
	w.from.Transmit(w.descs[:2])
	if stats, err := w.from.Stats(); stats.TxRejected != 2 {
		t.Errorf("%+v: %v", stats, err)
	}
	w.carry(ringSize)
}

func TestADropHoldsBackTheFramesAfterIt(t *testing.T) {
	w := newWire(t, 0)
	w.from.Alloc(w.descs[:1])
	w.descs[0].Len = 1700 // more than the other end takes
	w.from.Transmit(w.descs[:1])
	w.queue(5)
	must(t, w.from.Flush())
	if stats, err := w.from.Stats(); stats.TxRejected != 1 || w.from.Pending() != 5 {
		t.Errorf("%d frames pending, %+v: %v", w.from.Pending(), stats, err)
	}
	w.flush()
	w.expect(5)
}

func TestFramesWaitForTheLink(t *testing.T) {
	w := newWire(t, 0)
	must(t, w.Client.SetUp(false))
	w.queue(5)
	if err := w.from.Flush(); !errors.Is(err, unix.ENETDOWN) || w.from.Pending() != 5 {
		t.Errorf("%d frames pending: %v", w.from.Pending(), err)
	}
	must(t, errors.Join(w.Client.SetUp(true), w.Client.AwaitCarrier()))
	w.flush()
	w.expect(5)
}

func TestAdoptLosesNoFrame(t *testing.T) {
	w := newWire(t, 0)
	handOver := func(old *xdp.Socket) *xdp.Socket {
		socket, memory, err := old.Export()
		must(t, err)
		defer socket.Close()
		defer memory.Close()
		must(t, old.Close())
		if _, err := xdp.Adopt(memory, socket); err == nil {
			t.Fatal("adopted swapped files")
		}
		s, err := xdp.Adopt(socket, memory)
		must(t, err)
		t.Cleanup(func() { s.Close() })
		return s
	}
	for range 5 {
		w.queue(20)
		w.flush()
		w.expect(7)
		w.queue(10) // now frames lie in the RX ring and in the TX ring
		w.from, w.to = handOver(w.from), handOver(w.to)
		w.flush()
		w.expect(23)
		w.carry(ringSize) // this takes every frame of both sockets
	}
	w.from.Alloc(w.descs[:1])
	if _, _, err := w.from.Export(); err == nil {
		t.Error("exported a socket while holding a frame")
	}
}

func TestInterruptEndsWait(t *testing.T) {
	w := newWire(t, 0)
	w.to.Interrupt()
	start := time.Now()
	must(t, w.to.Wait(20*time.Second))
	if time.Since(start) >= 20*time.Second {
		t.Error("the interruption was lost")
	}
}

func TestOpenExplainsRefusals(t *testing.T) {
	end := netlabtest.Pair(t, netlab.Config{Queues: 3}).Server
	must(t, end.Do(func() error {
		if n, err := xdp.Queues(end.Name); n != 3 {
			t.Errorf("%d queues: %v", n, err)
		}
		for want, cfg := range map[string]xdp.Config{
			"no zero-copy":      {Ifindex: end.Index, Mode: xdp.ZeroCopy},
			"ethtool -l":        {Ifindex: end.Index, Queue: 3},
			"no such interface": {Ifindex: 999},
			"power of two":      {Ifindex: end.Index, RxFrames: 100},
		} {
			before, _ := os.ReadDir("/proc/self/fd")
			if _, err := xdp.Open(cfg); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
			if after, _ := os.ReadDir("/proc/self/fd"); len(after) > len(before) {
				t.Errorf("%s: descriptors leaked", want)
			}
		}
		return nil
	}))
}
