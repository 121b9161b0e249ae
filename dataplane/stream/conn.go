package stream

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/dataplane"
)

const (
	// outLimit is the size at which a conversation is asked to stop replying.
	outLimit = 64 << 10
	// outKeep is the largest reply buffer that a worker keeps past a sweep.
	outKeep = 4 * outLimit
	// feedsPerTurn lets a reply a little over outLimit finish in its turn.
	feedsPerTurn = 3
)

type conn struct {
	fd       int
	slot     int32
	listener *listener
	peer     string
	tls      *tlsConn

	talk     dataplane.Conversation // nil until the first turn after a Start
	saved    []byte
	hasSaved bool
	next     dataplane.Next

	in  buffer // received and not consumed
	out buffer // not sent; ciphertext if tls is set

	ticket uint64 // with which out waits at the barrier, or 0

	broken    bool // the peer has gone or failed; drop c after this turn
	closed    bool
	muted     uint32 // events that a parked conversation has no use for
	lingering bool   // all is sent, and input is discarded

	// What the budget knows of c.
	waiting  bool // not read from until it gets a pass
	hasPass  bool
	holder   int // 1 + its index in budget.holders, or 0
	moved    int // bytes since progress
	progress time.Duration

	woken atomic.Bool // is in its worker's list of that name

	// Conns reads these from other goroutines.
	active atomic.Int64
	events atomic.Uint32
}

// wants returns the events that c waits for. Work that needs no new input
// waits for room in the socket, which puts it in the next round with no queue
// of its own.
func (c *conn) wants() uint32 {
	switch {
	case c.lingering:
		return unix.EPOLLIN
	case c.ticket != 0:
		return 0
	case c.out.len() > 0 || c.next == dataplane.NeedRoom || c.next == dataplane.Hangup:
		return unix.EPOLLOUT
	case c.next == dataplane.Parked:
		return readable&^c.muted | unix.EPOLLRDHUP
	case c.next == dataplane.Delayed:
		return readable &^ c.muted
	case c.waiting:
		return 0
	case c.tls != nil && c.tls.buffered:
		return unix.EPOLLOUT
	}
	return readable
}

const readable = unix.EPOLLIN | unix.EPOLLRDHUP

// turn does a bounded amount of work for c, for which epoll reported events.
func (w *worker) turn(c *conn, events uint32) {
	if c.lingering {
		if n, errno := recv(c.fd, w.in); n == 0 && errno != unix.EAGAIN {
			w.drop(c, "hung up")
		}
		return
	}
	if c.talk == nil && !w.converse(c) {
		return
	}
	c.active.Store(int64(w.now))
	switch {
	case !w.s.cfg.Barrier.Passed(c.ticket):
		c.broken = events&(unix.EPOLLHUP|unix.EPOLLERR) != 0
	case c.out.len() > 0:
		c.ticket = 0
		w.flush(c)
	case c.next == dataplane.NeedInput:
		w.receive(c)
	case c.parked():
		c.disturb(events)
	}
	for i := 0; i < feedsPerTurn && c.next == dataplane.NeedRoom && c.out.len() == 0 && !c.broken; i++ {
		w.feedHeld(c)
	}
	if c.next == dataplane.NeedRoom {
		w.counters[yields].Add(1)
	}
	switch {
	case c.broken:
		w.dismiss(c, "closed by the peer")
	case c.next == dataplane.Hangup && c.out.len() == 0:
		w.hangUp(c)
	case c.wants() != c.events.Load():
		w.watch(c, unix.EPOLL_CTL_MOD)
	}
}

// converse starts or resumes the conversation. Doing so on demand keeps idle
// connections out of the pause of a live restart.
func (w *worker) converse(c *conn) bool {
	h, peer := w.handlers[c.listener.index], dataplane.Peer{Addr: c.peer, Local: c.localName(), Wake: func() { w.wake(c) }}
	if !c.hasSaved {
		c.talk = h.Converse(peer)
		return true
	}
	talk, err := h.Resume(peer, c.saved)
	if err != nil {
		w.s.cfg.Logger.Warn("closing a connection that cannot be resumed", "peer", c.peer, "err", err)
		w.dismiss(c, err.Error())
		return false
	}
	c.talk, c.saved, c.hasSaved = talk, nil, false
	return true
}

func (c *conn) localName() string {
	sa, _ := unix.Getsockname(c.fd) // without one, the listener's name serves
	return c.listener.peerName(sa)
}

// endTalk closes the conversation, if there is one.
func (w *worker) endTalk(c *conn) {
	if c.talk != nil {
		c.talk.Close()
		c.talk = nil
		w.handlers[c.listener.index].Release()
	}
}

// receive reads once and serves what has arrived. It runs only when every
// earlier reply has been sent, so a client that has closed its sending side
// has had them all by the time that its end of file is seen.
func (w *worker) receive(c *conn) {
	size, small := w.s.cfg.TurnBytes, smallBuffer
	if w.budget.tight() {
		size, small = min(size, tightRead), tightRead
	}
	if c.waiting || c.in.len() >= small {
		w.receiveLarge(c)
		return
	}
	held := copy(w.in, c.in.bytes())
	n := w.read(c, w.in[held:held+size])
	if n == 0 {
		return
	}
	if n == size {
		w.counters[yields].Add(1)
	}
	in := w.in[:held+n]
	consumed := w.feed(c, in)
	if consumed == 0 {
		w.hold(c, &c.in, in[held:])
		return
	}
	w.release(c, &c.in)
	w.hold(c, &c.in, in[consumed:])
}

// receiveLarge reads the rest of a long command straight into c's own buffer.
func (w *worker) receiveLarge(c *conn) {
	if len(c.in.room()) == 0 && (!w.mayGrow(c) || !w.reserve(c, &c.in, max(c.in.len(), smallBuffer))) {
		return
	}
	room := c.in.room()
	if n := w.read(c, room[:min(len(room), largeRead)]); n > 0 {
		c.in.end += n
		w.feedHeld(c)
	}
}

// largeRead bounds a turn in the middle of a long command.
const largeRead = 256 << 10

func (w *worker) feedHeld(c *conn) {
	consumed := w.feed(c, c.in.bytes())
	c.in.start += consumed
	if rest := c.in.bytes(); len(rest) == 0 {
		w.release(c, &c.in)
	} else if consumed > 0 && len(rest) < smallBuffer && len(c.in.mem) > smallBuffer {
		// A few bytes of the next command must not pin a large buffer.
		n := copy(w.in, rest)
		w.release(c, &c.in)
		w.hold(c, &c.in, w.in[:n])
	}
}

// feed runs the commands in `in` and sends their replies.
func (w *worker) feed(c *conn, in []byte) (consumed int) {
	w.clock.Start()
	consumed, w.out, c.next = c.talk.Feed(in, w.out[:0], outLimit)
	w.handlers[c.listener.index].Release()
	if !c.parked() {
		c.muted = 0
	}
	if len(w.out) > 0 {
		w.askBarrier(c)
	}
	switch {
	case len(w.out) == 0:
	case c.tls != nil:
		c.tls.write(w.out)
	default:
		w.transmit(c, w.out)
	}
	w.clock.Stop(min(consumed, 1))
	return consumed
}

// read returns 0 if nothing has arrived, and also if c is broken.
func (w *worker) read(c *conn, p []byte) int {
	if c.tls != nil {
		return c.tls.read(p)
	}
	n, errno := w.readSocket(c, p)
	if n == 0 && errno != unix.EAGAIN {
		c.broken = true
	}
	return n
}

func (w *worker) readSocket(c *conn, p []byte) (int, unix.Errno) {
	n, errno := recv(c.fd, p)
	w.counters[bytesRead].Add(uint64(n))
	w.noteProgress(c, n)
	return n, errno
}

func (w *worker) writeSocket(c *conn, p []byte) int {
	n, errno := send(c.fd, p)
	if errno != 0 && errno != unix.EAGAIN {
		c.broken = true
	}
	w.counters[bytesWritten].Add(uint64(n))
	w.noteProgress(c, n)
	return n
}

// transmit sends p, and keeps for later what the socket does not take.
func (w *worker) transmit(c *conn, p []byte) {
	if c.out.len() == 0 && !c.broken && c.ticket == 0 {
		p = p[w.writeSocket(c, p):]
	}
	if !c.broken {
		w.hold(c, &c.out, p)
	}
}

func (w *worker) flush(c *conn) {
	c.out.start += w.writeSocket(c, c.out.bytes())
	if c.out.len() == 0 {
		w.release(c, &c.out)
	}
}

// hangUp ends a connection whose last reply is in the socket. Closing over
// unread input would reset the connection and throw that reply away, so a
// client that is still sending gets some time to read it.
func (w *worker) hangUp(c *conn) {
	if c.tls != nil {
		c.tls.notifyClose()
	}
	if n, _ := recv(c.fd, w.in); n == 0 && c.in.len() == 0 || unix.Shutdown(c.fd, unix.SHUT_WR) != nil {
		w.drop(c, "hung up")
		return
	}
	w.release(c, &c.in)
	w.release(c, &c.out)
	w.endTalk(c)
	c.lingering = true
	w.lingers++
	w.watch(c, unix.EPOLL_CTL_MOD)
}
