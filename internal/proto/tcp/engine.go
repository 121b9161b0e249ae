package tcp

import (
	"cmp"
	"time"

	"github.com/wirekv/wirekv/internal/proto/ether"
	"github.com/wirekv/wirekv/internal/sys/cpucache"
)

// MaxFrame is the longest frame that an engine sends, or lets its peers send.
const MaxFrame = 1792

// Cached is about how many connections stay in a core's own caches. More are worth prefetching.
const Cached = 256

// A Link sends an engine's frames. via is that of their route.
type Link interface {
	// Frame returns memory for a frame of MaxFrame bytes, or nil if there is none now.
	Frame(via uint16) []byte
	// Send sends the first n bytes of what Frame has just returned.
	Send(via uint16, n int)
}

// Config holds the settings of an Engine. A zero limit takes its default.
type Config struct {
	// Secret keys the initial sequence numbers and the SYN cookies.
	Secret [32]byte
	// Epoch is the Unix time at which the engine's clock reads zero.
	Epoch time.Duration
	// Listen has the engine accept connections, to whichever address and port.
	Listen bool
	// MaxHalfOpen is the number of unfinished handshakes past which SYNs get cookies. The default is 1,024.
	MaxHalfOpen int
	// MaxClosing is the number of closed connections, TIME-WAIT included, past which Close resets.
	// The default is 4,096.
	MaxClosing int
	// BufferLimit bounds the bytes that connections hold beyond 16 KiB each in each direction. Half is
	// for sending, and half for receiving. What is unread when a connection ends no longer counts.
	// The default is 8 MiB.
	BufferLimit int
	// Track, if not nil, hears when a flow gets a connection, and when that has ended.
	Track func(f Flow, open bool)
}

// An Engine is the connections of one queue.
type Engine struct {
	cfg   Config
	stats Stats
	mtu   int
	now   time.Duration

	flows table
	conns []*Conn // the same, for the sweep

	ready, taken []*Conn // with news for the owner
	due          []*Conn // that may have something to send
	answers      []answer

	rings    pool
	sending  int // bytes of send rings beyond baseRing
	promised int // bytes of receive windows beyond baseRing

	wheel      wheel
	sweepAt    time.Duration
	sweeps     uint
	unswept    int           // of conns, in this lap
	cookiesEnd time.Duration // until when one may come back
	resetsFrom time.Duration // see refuse
}

// New returns an engine whose clock reads now.
func New(cfg Config, now time.Duration) *Engine {
	cfg.MaxHalfOpen, cfg.MaxClosing = cmp.Or(cfg.MaxHalfOpen, 1024), cmp.Or(cfg.MaxClosing, 4096)
	cfg.BufferLimit = cmp.Or(cfg.BufferLimit, 8<<20)
	e := &Engine{cfg: cfg, mtu: 1500, now: now, sweepAt: now + sweepEvery, resetsFrom: now - time.Second}
	e.flows.init(e)
	e.rings.keep, e.wheel.tick = cfg.BufferLimit/2, tickOf(now)
	return e
}

// SetMTU sets the link's MTU for the connections to come. It starts as 1,500.
func (e *Engine) SetMTU(mtu int) { e.mtu = mtu }

// mssFor returns the longest payload that fits both the link and a frame.
func (e *Engine) mssFor(f *Flow) uint16 {
	return uint16(max(min(e.mtu, MaxFrame-ether.MACsLen-ether.MaxTags*ether.TagLen-2)-f.overhead(), minMSS))
}

// Lookup returns the connection that a segment belongs to, or nil.
func (e *Engine) Lookup(s *Segment) *Conn { return e.flows.find(&s.Flow) }

// LookupAll is Lookup for a batch. It goes a step at a time, so that the cache misses of a step overlap.
func (e *Engine) LookupAll(segments []Segment, found []*Conn) {
	t, found := &e.flows, found[:len(segments)]
	for i := range segments {
		found[i] = t.slots[t.home(&segments[i].Flow)]
	}
	if t.n > Cached {
		for _, c := range found {
			cpucache.PrefetchWhole(c)
		}
	}
	for i, c := range found {
		if f := &segments[i].Flow; c != nil && !c.is(f) {
			found[i] = t.find(f)
		}
	}
}

// Conns returns every connection that the protocol still knows. The slice is the engine's.
func (e *Engine) Conns() []*Conn { return e.conns }

// Ready returns the connections that have been established since the last call, or have got bytes,
// room or an end. The slice is the caller's until the next call.
func (e *Engine) Ready() []*Conn {
	clear(e.taken)
	e.taken, e.ready = e.ready, e.taken[:0]
	for _, c := range e.taken {
		c.isReady = false
	}
	return e.taken
}

// tell lists c for its owner.
func (c *Conn) tell() {
	if !c.isReady && !c.released {
		c.isReady, c.e.ready = true, append(c.e.ready, c)
	}
}

// flushSoon lists c for the next Flush.
func (c *Conn) flushSoon() {
	if !c.isDue {
		c.isDue, c.e.due = true, append(c.e.due, c)
	}
}

func (e *Engine) add(c *Conn) {
	c.e, c.index, c.heard = e, int32(len(e.conns)), e.now
	e.flows.add(c)
	e.conns = append(e.conns, c)
	e.count(c, 1)
	if e.cfg.Track != nil {
		e.cfg.Track(c.Flow, true)
	}
}

// count keeps the gauges. A change of c's state or owner goes between a -1 and a 1.
func (e *Engine) count(c *Conn, n int64) {
	switch {
	case c.state == closed:
	case c.state == synReceived: // whether or not it is released
		e.stats.HalfOpen += n
	case c.released:
		e.stats.Closing += n
	default:
		e.stats.Open += n
	}
}

func (c *Conn) setState(s state) {
	c.e.count(c, -1)
	c.state = s
	c.e.count(c, 1)
}

// remove ends the protocol's part in c. Its owner can still read what has arrived.
func (c *Conn) remove() {
	e := c.e
	c.released = c.Released()
	c.setState(closed)
	last := e.conns[len(e.conns)-1]
	e.conns[c.index], last.index = last, c.index
	e.conns[len(e.conns)-1] = nil
	e.conns = e.conns[:len(e.conns)-1]
	e.flows.remove(c)
	if e.cfg.Track != nil {
		e.cfg.Track(c.Flow, false)
	}
	c.releaseSent()
	e.promised -= int(c.reserved - baseRing)
	c.reserved, c.window, c.deadline, c.recovery, c.reassembly = baseRing, baseRing, 0, nil, nil
	if c.released || c.Buffered() == 0 {
		c.discard()
	}
	c.tell()
}
