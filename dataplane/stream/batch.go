package stream

import (
	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/internal/bypass"
)

// The usual turn is that of a connection at rest, which has got some whole requests. Such turns are
// taken together: all are previewed, so that their lookups overlap; then each is fed; and then the
// handlers are released once, and the replies are sent.

const (
	batchSize = bypass.BatchSize
	// batchReplies is the output at which the replies so far are sent.
	batchReplies = 32 << 10
)

// An arrival is a connection's part in a batch. Its input is the transport's memory.
type arrival struct {
	c         *conn
	in, reply []byte
}

// atRest reports whether c holds no bytes, and waits only for input.
func (c *conn) atRest() bool {
	return c.next == dataplane.NeedInput && c.state != nil && c.holdings == noHoldings && c.tls == nil && c.ticket == 0 && !c.waiting && !c.gone
}

// arrive adds to a batch that has room. A literal would be copied by wide loads of narrow stores, which stall.
func (w *worker) arrive(c *conn, in []byte) {
	w.batch = w.batch[:len(w.batch)+1]
	a := &w.batch[len(w.batch)-1]
	a.c, a.in = c, in
}

func (w *worker) serveBatch() {
	w.publish()
	if len(w.batch) > 1 {
		for i := range w.batch {
			if previewer, ok := w.batch[i].c.state.(dataplane.Previewer); ok {
				previewer.Preview(w.batch[i].in)
			}
		}
	}
	for rest := w.batch; len(rest) > 0; {
		w.clock.Start()
		fed := rest[:w.feedSome(rest)]
		rest = rest[len(fed):]
		for _, h := range w.services {
			h.Release()
		}
		if w.s.cfg.Barrier.Ticket() == 0 {
			w.net.sendAll(fed)
		}
		for i := range fed {
			w.send(fed[i].c, fed[i].reply)
		}
		w.returnBorrowed()
		w.clock.Stop(len(fed))
		for i := range fed {
			switch c := fed[i].c; {
			case c.atRest() && !c.broken:
				w.account(c) // nothing else has changed
			case c.state != nil:
				w.accountReply(c)
				w.finishTurn(c, false)
			}
		}
		w.closeEvicted()
	}
	w.publish()
	clear(w.batch)
	w.batch = w.batch[:0]
}

// feedSome returns how many it has fed. It stops after one that has more to do, or a long reply.
func (w *worker) feedSome(arrivals []arrival) int {
	out := w.out[:0]
	for i := range arrivals {
		a := &arrivals[i]
		c := a.c
		if c.state == nil {
			continue // evicted meanwhile
		}
		c.touch(w.now)
		var consumed int
		consumed, a.reply = w.run(c, a.in, out)
		if consumed < len(a.in) {
			c.equip()
			w.hold(c, &c.in, a.in[consumed:])
		}
		moved := cap(a.reply) != cap(out)
		if moved || c.next != dataplane.NeedInput || len(w.borrowed) > 0 || cap(w.out)-cap(out)+len(a.reply) >= batchReplies {
			w.keepOut(a.reply)
			return i + 1
		}
		out = a.reply[len(a.reply):]
	}
	return len(arrivals)
}
