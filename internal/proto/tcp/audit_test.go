package tcp

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

// noise is what every test sends. Its period is longer than any ring, and divides the sequence space.
var noise = func() []byte {
	b := make([]byte, noisePeriod)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return append(b, b...)
}()

const noisePeriod = 1 << 20

// stream returns the n bytes that belong at a position.
func stream(at seq, n int) []byte { return noise[at%noisePeriod:][:n:n] }

// describe leaves the bytes out.
func describe(c *Conn) string {
	if c == nil {
		return "no connection"
	}
	bare := *c
	bare.lent, bare.sent, bare.received = nil, nil, nil
	return fmt.Sprintf("%+v", bare)
}

// An audited engine has its accounts checked against a recount.
type audited struct {
	*Engine
	t       testing.TB
	tracked map[Flow]bool
}

func newAudited(t testing.TB, cfg Config, now time.Duration) *audited {
	a := &audited{t: t, tracked: map[Flow]bool{}}
	cfg.Track = func(f Flow, open bool) {
		if a.tracked[f] == open {
			t.Fatalf("Track(%v, %v) twice in a row", f.Remote(), open)
		}
		a.tracked[f] = true
		if !open {
			delete(a.tracked, f)
		}
	}
	a.Engine = New(cfg, now)
	return a
}

// successor moves every connection to a new engine, and returns what has become of each.
// owned are those that the owner holds, which may have ended.
func (a *audited) successor(owned []*Conn) (*audited, map[*Conn]*Conn) {
	next, moved := newAudited(a.t, a.cfg, a.now), map[*Conn]*Conn{}
	next.SetMTU(a.mtu)
	for _, c := range append(owned[:len(owned):len(owned)], a.Conns()...) {
		if moved[c] != nil {
			continue
		}
		restored, err := next.Restore(c.Save(nil), c.Via)
		if err != nil {
			a.t.Fatalf("%v: %+v", err, c.control)
		}
		restored.Owner, moved[c] = c.Owner, restored
	}
	return next, moved
}

// audit holds between any two calls. owned are the connections that the owner has not closed.
func (a *audited) audit(owned []*Conn) {
	var rings, sending, promised, receiving int
	var gauges Stats
	for i, c := range a.conns {
		if int(c.index) != i || a.flows.find(&c.Flow) != c || !a.tracked[c.Flow] || c.state == closed {
			a.t.Fatalf("connection %d is misplaced: %+v", i, c.control)
		}
		a.auditConn(c)
		rings += len(c.sent) + len(c.received)
		sending += max(len(c.sent)-baseRing, 0)
		receiving += max(len(c.received)-baseRing, 0)
		promised += int(c.reserved) - baseRing
		switch {
		case c.state == synReceived:
			gauges.HalfOpen++
		case c.released:
			gauges.Closing++
		default:
			gauges.Open++
		}
	}
	for _, c := range owned {
		if c.state == closed {
			rings += len(c.sent) + len(c.received)
		}
	}
	for _, c := range a.ready { // one that ended before its owner had heard of it
		if c.state == closed && c.Owner == nil {
			rings += len(c.received)
		}
	}
	spare := 0
	for size, list := range a.rings.free {
		spare += len(list) << size
	}
	s := a.Stats()
	got := [...]int{a.flows.n, len(a.tracked), int(s.Buffered), a.rings.spare, a.sending, a.promised, int(s.Open), int(s.HalfOpen), int(s.Closing)}
	want := [...]int{len(a.conns), len(a.conns), rings, spare, sending, promised, int(gauges.Open), int(gauges.HalfOpen), int(gauges.Closing)}
	if got != want {
		a.t.Fatalf("flows, tracked, rings, spare, sending, promised, open, half-open and closing are %v, but a recount gives %v", got, want)
	}
	if half := a.cfg.BufferLimit / 2; max(sending, promised, receiving, spare) > half {
		a.t.Fatalf("sending %d, promised %d, receiving %d or spare %d is over %d", sending, promised, receiving, spare, half)
	}
}

func (a *audited) auditConn(c *Conn) {
	waiting := c.deadline != 0 && c.inWheel || c.isDue
	for rule, holds := range [...]bool{
		0: c.plausible(),
		1: c.una == c.last() || waiting,
		2: c.isDue || !c.ackDue && !c.probeDue && !c.aborting && len(c.lent) == 0,
		3: c.window <= c.reserved && max(c.edge.minus(c.read), len(c.received)) <= int(c.reserved),
		4: c.sent == nil || c.Unacknowledged() > 0 || c.isDue,
		5: c.received == nil || c.Buffered() > 0 || c.reassembly != nil,
		6: c.recovery == nil || c.una != c.nxt,
	} {
		if !holds {
			a.t.Fatalf("rule %d does not hold of %s", rule, describe(c))
		}
	}
}

// drain closes all, and lets time pass without a peer until the engine must hold nothing.
func (a *audited) drain(link Link, owned []*Conn) {
	for _, c := range owned {
		c.Close()
	}
	for end := a.now + 3*linger; ; a.Advance(a.now + max(a.Timeout(), sweepEvery)) {
		for _, c := range a.Ready() {
			c.Close()
		}
		a.Flush(link)
		if a.Timeout() < 0 {
			break
		}
		if a.now > end {
			a.t.Fatalf("%d connections and %d spare bytes are left", len(a.conns), a.rings.spare)
		}
	}
	a.audit(nil)
}
