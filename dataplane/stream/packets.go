package stream

import (
	"net/netip"
	"reflect"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/dataplane/internal/bypass"
	"github.com/wirekv/wirekv/internal/proto/tcp"
	"github.com/wirekv/wirekv/internal/sys/cpucache"
)

const (
	// framesPerRound keeps long replies from holding up new requests.
	framesPerRound = 256
	// starvedPoll is how often a worker looks whether the device has given frames back.
	starvedPoll = time.Millisecond
	// leastRoom is what makes a connection writable.
	leastRoom = 4 << 10
)

// packets is the transport of one RX queue's connections. It runs TCP itself, on the thread of that
// queue's worker, and shows each connection as epoll would show a socket.
type packets struct {
	w      *worker
	fast   *fastPath
	id     queueID
	index  uint16 // in fast.queues, and the Via of its own link
	engine *tcp.Engine
	link   bypass.Link // nil while stopped
	relay  relay
	stats  engineStats

	segments [batchSize]tcp.Segment
	found    [batchSize]*tcp.Conn
	// polled has each connection that may have an event which it waits for.
	polled, polling []*conn
	framesLeft      int // in this round
	starved         bool
}

type queueID struct{ ifindex, queue int }

func (t *packets) Start(link bypass.Link) {
	t.link = link
	t.w.woken.SetInterrupt(link.Interrupt)
	t.relay.inbox.SetInterrupt(link.Interrupt)
	t.w.start()
	t.engine.Advance(t.w.now)
}

func (t *packets) Stop() {
	t.w.stop()
	t.flush()
	t.w.woken.SetInterrupt(nil)
	t.relay.inbox.SetInterrupt(nil)
	t.link = nil
}

func (t *packets) Close(link bypass.Link) {
	t.link = link
	t.takeRelayed()
	t.w.close()
	for !t.flush() && !t.starved {
	}
	t.link = nil
}

// Serve is a round: segments in, turns, segments out.
func (t *packets) Serve(frames [][]byte) bool {
	w := t.w
	w.now = w.s.now()
	t.engine.Advance(w.now)
	worked := len(frames) > 0 || len(t.polled) > 0 || w.woken.Ready()
	if len(frames) > 0 {
		t.engine.SetMTU(t.link.MTU())
		t.input(frames)
	}
	worked = t.takeRelayed() || worked
	t.takeTurns()
	w.endRound()
	return !t.flush() && !t.starved || worked
}

func (t *packets) input(frames [][]byte) {
	n := 0
	for _, frame := range frames {
		if err := t.segments[n].Parse(frame); err != nil {
			t.stats.noteDamaged(err)
			continue
		}
		t.segments[n].Via, frames[n] = t.index, frame
		n++
	}
	t.engine.LookupAll(t.segments[:n], t.found[:])
	for i, tcb := range t.found[:n] {
		if s := &t.segments[i]; tcb != nil || !t.passOn(s, frames[i]) {
			t.engine.Input(s, tcb)
		}
	}
}

// prefetchOwners starts loading the connections, and then their protocols' states.
func prefetchOwners(ready []*tcp.Conn) {
	for _, tcb := range ready {
		c, _ := tcb.Owner.(*conn)
		cpucache.PrefetchWhole(c)
	}
	for _, tcb := range ready {
		if c, _ := tcb.Owner.(*conn); c != nil && c.state != nil {
			if state := reflect.ValueOf(c.state); state.Kind() == reflect.Pointer {
				cpucache.PrefetchBytes((*byte)(state.UnsafePointer()), int(state.Type().Elem().Size()))
			}
		}
	}
}

// takeTurns serves in their frames the requests that have come to connections at rest, and then
// gives a turn to each of the others that has an event.
func (t *packets) takeTurns() {
	w, ready := t.w, t.engine.Ready()
	if len(t.engine.Conns()) > tcp.Cached {
		prefetchOwners(ready)
	}
	for _, tcb := range ready {
		c, _ := tcb.Owner.(*conn)
		switch {
		case tcb.Released():
		case c == nil:
			t.accept(tcb)
		case !c.atRest() || tcb.PeerClosed() || len(w.batch) == batchSize:
			t.poll(c)
		default:
			if in := tcb.Take(); len(in) > 0 {
				w.received += len(in)
				w.arrive(c, in)
			} else {
				t.poll(c)
			}
		}
	}
	w.serveBatch()

	t.polled, t.polling = t.polling[:0], t.polled
	for _, c := range t.polling {
		c.polled = false
		if events := c.readiness(); events != 0 {
			w.turn(c, events)
			w.closeEvicted()
			t.poll(c)
		}
	}
	clear(t.polling)
}

func (t *packets) poll(c *conn) {
	if !c.polled && !c.closed {
		c.polled, t.polled = true, append(t.polled, c)
	}
}

// readiness returns what a level-triggered epoll would report.
func (c *conn) readiness() (events uint32) {
	wants := c.events.Load()
	switch {
	case c.closed || wants == unix.EPOLLONESHOT:
		return 0
	case c.tcb.Ended():
		return wants | unix.EPOLLHUP
	case c.tcb.PeerClosed():
		events = readable
	case c.tcb.Buffered() > 0:
		events = unix.EPOLLIN
	}
	if wants&unix.EPOLLOUT != 0 && c.tcb.Room() >= leastRoom {
		events |= unix.EPOLLOUT
	}
	return events & wants
}

func (t *packets) accept(tcb *tcp.Conn) {
	s := t.w.s
	l := s.listenerAt(tcb.Local())
	switch {
	case l == nil:
		tcb.Abort()
		tcb.Close()
	case s.admit():
		c := &conn{holdings: noHoldings, fd: t.fast.nextNumber(), tcb: tcb, listener: l, peer: endpointName(tcb.Remote())}
		tcb.Owner = c
		t.w.load.Add(1)
		t.w.attach(c)
	default:
		tcb.Write(l.service.Refusal)
		tcb.Read(t.w.in) // closing over an unread request would add a reset
		tcb.Close()
	}
}

// listenerAt returns the plain listener that the kernel would pick, or nil.
func (s *Server) listenerAt(local netip.AddrPort) *listener {
	for _, l := range s.listeners {
		a := l.bound.Addr()
		if l.bound.Port() == local.Port() && l.service.TLS == nil && a.Is4() == local.Addr().Is4() && (a == local.Addr() || a.IsUnspecified()) {
			return l
		}
	}
	return nil
}

// flush reports whether all that was due has been sent.
func (t *packets) flush() bool {
	t.framesLeft, t.starved = framesPerRound, false
	done := t.engine.Flush(t)
	t.sendRelayed()
	t.stats.publish(t.engine.Stats())
	return done
}

// Frame and Send are the engine's tcp.Link.
func (t *packets) Frame(via uint16) (frame []byte) {
	if t.framesLeft == 0 {
		return nil
	}
	t.framesLeft--
	if via != t.index || t.relay.detour.Load() != nil {
		return t.relay.draft()
	}
	frame = t.link.Frame()
	t.starved = frame == nil
	return frame
}

func (t *packets) Send(via uint16, n int) {
	if t.relay.drafted == nil {
		t.link.Send(n)
	} else {
		t.sendThrough(via, n)
	}
}

func (t *packets) Sleep() time.Duration {
	timeout := t.engine.Timeout()
	switch {
	case !t.w.woken.Sleep() || !t.relay.inbox.Sleep() || len(t.polled) > 0:
		return 0
	case t.starved:
		return starvedPoll
	case timeout < 0 && t.w.sweeps():
		return sweepEvery
	}
	return timeout
}

func (t *packets) Awake() {
	t.w.woken.Awake()
	t.relay.inbox.Awake()
}

func (*packets) recv(c *conn, p []byte) (int, unix.Errno) {
	n := c.tcb.Read(p)
	if n == 0 && !c.tcb.PeerClosed() {
		return 0, unix.EAGAIN
	}
	return n, 0
}

func (*packets) send(c *conn, p []byte) (int, unix.Errno) {
	if c.tcb.Ended() {
		return 0, unix.EPIPE
	}
	n := c.tcb.Write(p)
	c.written = int32(min(int(c.written)+n, 1<<30))
	return n, 0
}

func (*packets) shutdown(c *conn, _ int) error {
	if c.tcb.Ended() {
		return unix.ENOTCONN
	}
	c.tcb.CloseWrite()
	return nil
}

// takes also trusts a client that has taken as much before, and all of it. A socket's buffer grows to
// megabytes for such a client, and ours does not, so its long replies would wait behind stalled clients.
func (*packets) takes(c *conn, n int) bool {
	return c.tcb.Room() >= n || int(c.written) >= n && c.tcb.Unacknowledged() == 0
}

func (*packets) localName(c *conn) string {
	if c.listener.bound.Addr().IsUnspecified() {
		return endpointName(c.tcb.Local())
	}
	return c.listener.name
}

func (t *packets) watch(c *conn, _ int) error {
	t.poll(c)
	return nil
}

func (*packets) close(c *conn) { c.tcb.Close() }

func (*packets) sendAll([]arrival) {}
