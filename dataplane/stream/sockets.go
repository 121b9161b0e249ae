package stream

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/internal/sys/eventfd"
	"github.com/wirekv/wirekv/internal/sys/pace"
)

const (
	// yieldEvery is under the 10 ms after which the runtime takes a goroutine
	// that has not yielded for a hog. It then takes the P away in the next
	// epoll_wait, and its monitor thread wakes every 20 µs for a while.
	yieldEvery = 8 * time.Millisecond
	// gatherBytes is the input at which a batch is served.
	gatherBytes = 32 << 10
	// eventSlot marks the eventfd's events; those of a connection carry its slot.
	eventSlot = -1
)

// sockets is the transport of the kernel's connections: an epoll loop on a thread of its own.
type sockets struct {
	w        *worker
	epoll    int
	event    eventfd.FD // ends its sleep
	pacer    pace.Pacer
	gathered []byte      // the input of the worker's batch
	ready    []*conn     // at rest, and still to be read
	ring     *socketRing // while it runs, if there is io_uring
}

func newSockets(s *Server) (*sockets, error) {
	t := &sockets{event: eventfd.Closed, gathered: make([]byte, 0, gatherBytes+s.cfg.TurnBytes)}
	var err error
	if t.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, os.NewSyscallError("epoll_create1", err)
	}
	if t.event, err = eventfd.New(); err == nil {
		err = unix.EpollCtl(t.epoll, unix.EPOLL_CTL_ADD, int(t.event), &unix.EpollEvent{Events: unix.EPOLLIN, Fd: eventSlot})
	}
	if err != nil {
		t.free()
		return nil, err
	}
	t.w = s.addWorker(t)
	t.w.woken.SetInterrupt(t.event.Signal)
	return t, nil
}

func (t *sockets) free() {
	t.event.Close()
	closeFD(t.epoll)
	t.epoll = -1
}

// run calls opened once it has the descriptors that it needs.
func (t *sockets) run(opened func()) {
	defer pace.OwnThread()()
	w := t.w
	w.start()
	defer w.stop()
	if t.startRing() {
		defer t.ring.Close()
	}
	opened()
	events := make([]unix.EpollEvent, 256)
	for yielded := w.now; !w.s.stopping.Load(); {
		t.round(events)
		if w.now-yielded >= yieldEvery {
			yielded = w.now
			runtime.Gosched()
		}
	}
}

// round waits for events and gives each ready connection one turn.
func (t *sockets) round(events []unix.EpollEvent) {
	w := t.w
	events = t.wait(events)
	w.now = w.s.now()
	signalled := false
	for _, e := range events {
		if e.Fd == eventSlot {
			signalled = true
			continue
		}
		switch c := w.conns[e.Fd]; {
		case c == nil:
		case e.Events == unix.EPOLLIN && c.atRest():
			t.ready = append(t.ready, c)
		default:
			w.turn(c, e.Events)
			w.closeEvicted()
		}
	}
	for conns := range slices.Chunk(t.ready, batchSize) {
		t.gatherAll(slices.DeleteFunc(conns, func(c *conn) bool { return c.state == nil })) // evicted meanwhile
		t.serveGathered()
	}
	clear(t.ready)
	t.ready = t.ready[:0]
	// Slots are reused only now that no event can refer to their last owner.
	if signalled {
		t.event.Reset()
		for _, c := range w.takeAccepted() {
			w.attach(c)
		}
	}
	w.endRound()
}

// gather adds what c has received to the batch. first is what has been read of that.
func (t *sockets) gather(c *conn, first []byte) {
	w := t.w
	if c.state == nil {
		return // evicted meanwhile
	}
	room := t.gathered[len(t.gathered):][:w.step(c, w.s.cfg.TurnBytes)]
	n := copy(room, first)
	if n == 0 {
		n = w.read(c, room)
	} else if n < len(room) {
		more, _ := w.receiveSocket(c, room[n:]) // an end is for a later turn, after these replies
		n += more
	}
	if n == 0 {
		w.endTurn(c)
		return
	}
	if n == len(room) {
		w.counters.Add(yields, 1)
	}
	t.gathered = t.gathered[:len(t.gathered)+n]
	w.arrive(c, room[:n:n])
	if len(t.gathered) >= gatherBytes {
		t.serveGathered()
	}
}

func (t *sockets) serveGathered() {
	t.w.serveBatch()
	t.gathered = t.gathered[:0]
}

// wait returns the next events, or none if there is other work or the worker's
// timeout has run out.
func (t *sockets) wait(events []unix.EpollEvent) []unix.EpollEvent {
	woken := &t.w.woken
	ready := t.epollWait(events, 0)
	for len(ready) == 0 && !woken.Ready() && t.pacer.Spin() {
		ready = t.epollWait(events, 0)
	}
	if len(ready) == 0 && !woken.Ready() {
		if woken.Sleep() {
			millis := -1
			if t.w.sweeps() {
				millis = int(sweepEvery.Milliseconds())
			}
			ready = t.epollWait(events, millis)
		}
		woken.Awake()
	}
	t.pacer.Worked()
	return ready
}

func (t *sockets) epollWait(events []unix.EpollEvent, millis int) []unix.EpollEvent {
	n, err := unix.EpollWait(t.epoll, events, millis)
	if err != nil && !errors.Is(err, unix.EINTR) {
		panic(fmt.Sprintf("stream: epoll_wait: %v", err))
	}
	return events[:max(n, 0)]
}

// deliver hands the worker a connection from another goroutine.
func (t *sockets) deliver(c *conn) {
	w := t.w
	w.mu.Lock()
	w.accepted = append(w.accepted, c)
	first := len(w.accepted) == 1
	w.mu.Unlock()
	if first {
		t.event.Signal()
	}
}

func (*sockets) recv(c *conn, p []byte) (int, unix.Errno) { return recv(c.fd, p) }
func (*sockets) send(c *conn, p []byte) (int, unix.Errno) { return send(c.fd, p) }
func (*sockets) shutdown(c *conn, how int) error          { return unix.Shutdown(c.fd, how) }

// takes counts the kernel's own overhead in the send buffer too.
func (*sockets) takes(c *conn, n int) bool {
	size, err := unix.GetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_SNDBUF)
	if err != nil {
		return false
	}
	unsent, err := unix.IoctlGetInt(c.fd, unix.SIOCOUTQ)
	return err == nil && size-unsent >= n+n/8
}

func (*sockets) localName(c *conn) string {
	sa, _ := unix.Getsockname(c.fd) // without one, the listener's name serves
	return c.listener.peerName(sa)
}

func (t *sockets) watch(c *conn, op int) error {
	return unix.EpollCtl(t.epoll, op, c.fd, &unix.EpollEvent{Events: c.events.Load(), Fd: c.slot})
}

func (t *sockets) close(c *conn) {
	// Closing alone leaves the socket in the epoll set for as long as a child
	// between fork and exec has a copy of it.
	_ = unix.EpollCtl(t.epoll, unix.EPOLL_CTL_DEL, c.fd, nil)
	closeFD(c.fd)
}
