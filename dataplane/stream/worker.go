package stream

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/internal/park"
	"github.com/wirekv/wirekv/internal/latency"
	"github.com/wirekv/wirekv/internal/metrics/counters"
)

const (
	sweepEvery = 250 * time.Millisecond
	// After a hang-up, the rest of a client's input is discarded until it has been
	// silent for lingerTime, or for maxLinger in all.
	lingerTime = 2 * time.Second
	maxLinger  = 30 * time.Second
)

// A transport moves the bytes of a worker's connections, and gives them their turns. Its methods are
// a non-blocking socket's.
type transport interface {
	recv(c *conn, p []byte) (int, unix.Errno)
	send(c *conn, p []byte) (int, unix.Errno)
	// sendAll may send the replies of a batch together. It leaves in each what it has not sent.
	sendAll(fed []arrival)
	// takes reports whether send would take n bytes.
	takes(c *conn, n int) bool
	shutdown(c *conn, how int) error
	localName(c *conn) string
	// watch follows a change of c.events. op is epoll's.
	watch(c *conn, op int) error
	close(c *conn)
}

// A worker has the connections of one thread. Its fields belong to that while it runs, and to the
// server's caller otherwise, but for those under mu and the atomics.
type worker struct {
	s              *Server
	net            transport
	services       []dataplane.Handler
	handlers       []dataplane.Handler // the same, by listener
	in, out        []byte              // for the connections whose turn it is
	batch          []arrival
	now            time.Duration // when the round began
	swept          time.Duration
	lingers        int
	holders        int // connections that hold memory
	received, sent int // bytes since publish

	// During a Feed.
	feedingHeld bool     // its input is the connection's own buffer
	borrowed    [][]byte // from grow
	growReply   func([]byte, int) []byte

	load       atomic.Int64
	buffered   atomic.Int64
	counters   *counters.Worker
	clock      latency.Stopwatch
	woken      park.Queue[*conn]
	anyEvicted atomic.Bool

	mu       sync.Mutex
	accepted []*conn
	conns    []*conn // by slot, with gaps; the worker reads it without mu
	gaps     []int32
}

func (s *Server) addWorker(net transport) *worker {
	w := &worker{s: s, net: net, counters: s.registry.Open(), in: make([]byte, smallBuffer+s.cfg.TurnBytes), out: make([]byte, 0, outSize)}
	w.batch, w.growReply = make([]arrival, 0, batchSize), w.grow
	s.workers.Store(new(append(slices.Clone(s.allWorkers()), w)))
	return w
}

// start precedes the first round.
func (w *worker) start() {
	byService := make(map[string]dataplane.Handler)
	for _, l := range w.s.listeners {
		if byService[l.Service] == nil {
			byService[l.Service] = l.service.Protocol.NewHandler()
			w.services = append(w.services, byService[l.Service])
		}
		w.handlers = append(w.handlers, byService[l.Service])
	}

	w.now = w.s.now()
	for _, c := range w.conns {
		if c == nil {
			continue
		}
		c.adopted.Store(int64(c.buffered()))
		w.recharge(c, c.buffered())
		// What c waits for depends on its service, which only Start has named.
		if c.wants() != c.events.Load() {
			w.watch(c, unix.EPOLL_CTL_MOD)
		}
	}
}

// stop follows the last.
func (w *worker) stop() {
	for _, c := range w.conns {
		if c != nil {
			w.suspend(c)
		}
	}
	w.publish()
	for _, h := range w.services {
		h.Close()
	}
	w.services, w.handlers = nil, nil
}

// suspend ends c's protocol state so that the next Start, here or in a successor,
// can resume it.
func (w *worker) suspend(c *conn) {
	c.equip()
	// Nobody is left to wake it, so it is fed without that.
	due := c.parked() || c.waiting || c.ahead.size > 0
	if settler, ok := c.state.(dataplane.Settler); ok {
		consumed, reply := settler.Settle(nil)
		c.in.start += consumed
		w.send(c, reply)
	}
	if c.state != nil {
		c.saved, c.hasSaved = c.state.Save(), true
		pusher, _ := c.state.(dataplane.Pusher)
		due = due || pusher != nil && pusher.Pushes()
		w.closeState(c)
	}
	if due && c.next != dataplane.Hangup {
		c.next = dataplane.NeedRoom
	}
	w.uncharge(c)
	switch {
	case c.broken:
		w.drop(c, "closed by the peer")
	case c.wants() != c.events.Load():
		w.watch(c, unix.EPOLL_CTL_MOD)
	}
}

// endRound follows the turns of the connections that had events.
func (w *worker) endRound() {
	w.serveWoken()
	if w.now-w.swept >= sweepEvery {
		w.sweep()
	}
}

// publish adds up the bytes that have been moved.
func (w *worker) publish() {
	if w.received > 0 {
		w.counters.Add(bytesRead, uint64(w.received))
	}
	if w.sent > 0 {
		w.counters.Add(bytesWritten, uint64(w.sent))
	}
	w.received, w.sent = 0, 0
}

// sweeps reports whether the worker must wake for a sweep.
func (w *worker) sweeps() bool {
	return w.lingers > 0 || w.holders > 0 || w.s.mappings.spare.Load() > 0 || cap(w.out) > outSize ||
		w.s.cfg.IdleTimeout > 0 && w.load.Load() > 0
}

// sweep does what depends on time alone.
func (w *worker) sweep() {
	w.swept = w.now
	w.s.mappings.trim(w.now)
	if cap(w.out) > outSize {
		w.out = make([]byte, 0, outSize)
	}
	idle := w.s.cfg.IdleTimeout
	if idle == 0 && w.lingers == 0 && w.holders == 0 {
		return
	}
	for _, l := range w.s.listeners {
		if l.service.Budget != nil {
			w.enforce(l.service.Budget) // its limit may have been lowered
		}
	}
	contended := w.s.admission.contended(w.now, w.s.cfg.StallTimeout)
	for _, c := range w.conns {
		if c == nil {
			continue
		}
		if w.now-c.progress > w.s.cfg.StallTimeout {
			c.adopted.Store(0)
		}
		switch silent := w.now - time.Duration(c.active.Load()); {
		case c.lingering && silent > lingerTime:
			w.drop(c, "hung up")
		case idle > 0 && silent > idle && !c.waiting && !c.parked():
			w.counters.Add(idleClosed, 1)
			w.dismiss(c, "idle")
		case c.accounted > 0 && c.throttled():
			w.checkStall(c, contended)
		}
	}
}

func (w *worker) takeAccepted() []*conn {
	w.mu.Lock()
	defer w.mu.Unlock()
	accepted := w.accepted
	w.accepted = nil
	return accepted
}

// attach makes c the worker's own.
func (w *worker) attach(c *conn) {
	if c.active.Load() == 0 {
		c.active.Store(int64(w.s.now()))
	}
	if c.tls != nil {
		c.tls.w = w
	}
	w.mu.Lock()
	if last := len(w.gaps) - 1; last >= 0 {
		c.slot, w.gaps = w.gaps[last], w.gaps[:last]
		w.conns[c.slot] = c
	} else {
		c.slot, w.conns = int32(len(w.conns)), append(w.conns, c)
	}
	w.mu.Unlock()
	w.s.cfg.Logger.Debug("connection opened", "peer", c.peer)
	w.watch(c, unix.EPOLL_CTL_ADD)
}

// watch tells the transport what c waits for.
func (w *worker) watch(c *conn, op int) {
	c.events.Store(c.wants())
	if err := w.net.watch(c, op); err != nil {
		w.s.cfg.Logger.Warn("closing a connection that epoll does not take", "peer", c.peer, "err", err)
		w.drop(c, err.Error())
	}
}

// dismiss closes c on the server's initiative, telling a TLS client so.
func (w *worker) dismiss(c *conn, why string) {
	if c.tls != nil {
		c.tls.notifyClose()
		_, _ = w.net.recv(c, w.in) // closing over unread requests would add a reset
	}
	w.drop(c, why)
}

// drop closes c at once.
func (w *worker) drop(c *conn, why string) {
	w.mu.Lock()
	w.conns[c.slot] = nil
	w.gaps = append(w.gaps, c.slot)
	w.mu.Unlock()
	w.closeState(c)
	w.discardInput(c)
	w.release(&c.out)
	c.next = dataplane.Hangup
	w.uncharge(c)
	if c.lingering {
		w.lingers--
	}
	c.closed = true
	w.load.Add(-1)
	w.s.open.Add(-1)
	w.net.close(c)
	w.s.cfg.Logger.Debug("connection closed", "peer", c.peer, "why", why)
}

func (w *worker) close() {
	for _, c := range w.conns {
		if c != nil {
			w.dismiss(c, "server closed")
		}
	}
	w.woken.SetInterrupt(nil) // a late wake must not signal a descriptor that is another's
}
