package dataplane

import (
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/internal/proto/datagram"
	"github.com/wirekv/wirekv/internal/sys/pace"
	"github.com/wirekv/wirekv/xdp"
)

// rings is what a link uses of an [xdp.Socket].
type rings interface {
	Receive([]xdp.Desc) int
	Alloc([]xdp.Desc) int
	Free(...xdp.Desc)
	Transmit([]xdp.Desc)
	Flush() error
	Pending() int
	Held() int
	Wait(time.Duration) error
	Interrupt()
}

// An xdpLink takes a batch from a queue's RX ring, and sends the replies in the same frames,
// with one system call.
type xdpLink struct {
	frames
	rings   rings
	queue   *queue
	tcp     *tcpLink // nil if TCP is left to the kernel
	mtu     *atomic.Int64
	retry   time.Duration
	stalled bool // the last wait for a spare frame has timed out
	scratch [batchSize]xdp.Desc
	spare   [1]xdp.Desc
}

// While replies wait for the device, a sleeping worker retries at intervals
// that double from the first of these to the second.
const (
	firstRetry = 50 * time.Microsecond
	lastRetry  = 100 * time.Millisecond
)

func (x *XDP) work(q *queue, p Protocol, ports []Port) {
	unpin, err := pace.Pin(q.cpu)
	if err != nil {
		x.log.Warn("cannot pin an XDP worker to a CPU", "interface", q.port.name, "queue", q.id, "err", err)
	}
	defer unpin()
	defer pace.OwnThread()()
	link := &xdpLink{frames: frames{memory: q.socket.Memory()}, rings: q.rings(), queue: q, mtu: &q.port.mtu, retry: firstRetry}
	link.tcp = x.newTCPLink(q, link.rings)
	if link.tcp != nil {
		link.tcp.conns.Start(link.tcp)
		defer link.stopTCP()
	}
	newLoop(link, &q.workerStats, &x.policy, p, ports).run(&x.group.stopping)
}

func (q *queue) rings() rings {
	if q.rxOnly {
		return &packetRings{Socket: q.socket, fd: int(q.port.packets.Fd()), stats: &q.workerStats}
	}
	return q.socket
}

func (l *xdpLink) stopTCP() {
	l.tcp.conns.Stop()
	l.tcp.transmit()
	l.flushRings()
}

// receive serves TCP on its way. Those replies leave with the datagrams'.
func (l *xdpLink) receive(b *batch) bool {
	n := l.rings.Receive(l.scratch[:])
	worked, others := n > 0, l.scratch[:0]
	if n > 0 {
		others = l.load(b, l.scratch[:n], int(l.mtu.Load()), l.rings)
	}
	if l.tcp != nil {
		if n > 0 {
			l.queue.clock.Start() // tells the audit of a batch that is not counted yet
		}
		b.counts.Segments += uint64(len(others))
		worked = l.tcp.serve(others) || worked
	} else if len(others) > 0 {
		b.counts.Malformed += uint64(len(others))
		l.rings.Free(others...)
	}
	if !worked {
		l.flushRings()
	}
	return worked
}

func (l *xdpLink) send(b *batch, from, to int) {
	replies := l.scratch[:0]
	for i := from; i < to; i++ {
		r := &b.requests[i]
		if r.inPlace() {
			replies = append(replies, l.finish(i, r.reply))
			continue
		}
		if len(r.reply) > 0 {
			l.rings.Transmit(replies) // to keep the order
			replies = replies[:0]
			address := l.address(i)
			l.sendTo(&address, r.split(r.reply))
		}
		l.rings.Free(l.descs[i : i+1]...)
	}
	l.rings.Transmit(replies)
}

// sendTo goes at the pace at which the device gives frames back. Meanwhile new requests
// wait in the RX ring.
func (l *xdpLink) sendTo(to *frameAddress, m datagram.Message) {
	for m.Left() > 0 {
		if !l.allocSpare() {
			l.queue.add(Stats{Unsent: uint64(m.Left())})
			return
		}
		l.spare[0] = l.build(l.spare[0], to, &m)
		l.rings.Transmit(l.spare[:])
	}
}

func (l *xdpLink) allocSpare() bool {
	var blocked time.Time
	for l.rings.Alloc(l.spare[:]) == 0 {
		pending := l.rings.Pending()
		err := l.rings.Flush()
		switch {
		case l.rings.Pending() < pending:
			blocked = time.Time{}
		case err != nil || l.stalled || !blocked.IsZero() && time.Since(blocked) > sendTimeout:
			l.stalled = true
			return false
		case blocked.IsZero():
			blocked = time.Now()
		default:
			nap(firstRetry)
		}
	}
	l.stalled = false
	return true
}

func (l *xdpLink) flush() {
	l.retry = firstRetry
	l.flushRings()
}

// flushRings also gives the kernel frames to receive into. An error means that the link is
// down or gone, which the watch reports. The replies stay queued.
func (l *xdpLink) flushRings() { _ = l.rings.Flush() }

func (l *xdpLink) wait(timeout time.Duration) {
	if timeout == 0 {
		return // receive needs no system call to see the ring
	}
	l.queue.busy.Store(int64(l.rings.Held() + l.rings.Pending()))
	if l.rings.Pending() > 0 && (timeout < 0 || timeout > l.retry) {
		timeout, l.retry = l.retry, min(2*l.retry, lastRetry)
	}
	if l.tcp != nil {
		timeout = l.tcp.sleep(timeout)
		defer l.tcp.conns.Awake()
	}
	if l.rings.Wait(timeout) != nil {
		time.Sleep(time.Millisecond) // the kernel is out of memory
	}
}

func (l *xdpLink) interrupt() { l.rings.Interrupt() }

func (l *xdpLink) trim() {}
