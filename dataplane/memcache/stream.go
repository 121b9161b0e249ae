package memcache

import (
	"time"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/internal/park"
)

const (
	// batchSize is how many requests of a stream are prefetched together.
	batchSize = 32

	// largeInput is the size from which a transport's buffer is worth letting go.
	largeInput = 64 << 10

	// turnWork is the work, as the store counts it, after which other clients get a turn.
	turnWork = 500 * time.Microsecond
)

type dialect uint8

const (
	undecided dialect = iota
	textDialect
	binaryDialect
)

// A connState is the state of a connection between two commands, or within
// one of the four that can pause: a retrieval, a discarded value, a dump and a job.
type connState struct {
	*handler
	peer   dataplane.Peer
	parked park.Request // what the next command waits for
	job    *job         // that command, if it runs elsewhere
	// longValue is the length of the value that the last job had no memory for.
	longValue int

	dialect        dialect
	locked         bool // has yet to log in
	connectionless bool
	closing        bool

	retrieval retrieval
	discard   int
	dump      dump
	partial   partial
	previewed *[1]request // until its Feed
}

func (c *connState) Feed(in, out []byte, limit int) (consumed int, _ []byte, next dataplane.Next) {
	c.verbose = c.server.verbosity.Load() >= maxVerbosity
	resumed := c.parked.WaitsForStore()
	if resumed || c.job != nil {
		if !c.parked.Resume(c.session) {
			return 0, out, dataplane.Delayed
		}
		c.keys = c.keys[:0]
	}
	c.endPreviews()
	c.fed, c.lent = c, nil
	if c.previewed != nil && !c.verbose && !c.turnIsOver() {
		consumed, out, next = c.feedPreviewed(out)
	} else {
		consumed, out, next = c.feed(in, out, limit)
	}
	c.fed, c.previewed = nil, nil
	switch {
	case next == dataplane.Delayed:
		c.park()
	case resumed && next == dataplane.NeedRoom && len(c.keys) > 0:
		// Keep what was read for commands that the output had no room for.
		c.parked.WaitForStore(c.session, c.peer.Wake, c.keys)
	}
	if cap(in) >= largeInput || c.lent != nil {
		c.forget()
	}
	return consumed, out, next
}

func (c *connState) Unfinished() (length int, isStreamed bool) {
	return c.partial.needed, c.retrieval.left == streamed
}

func (c *connState) feed(in, out []byte, limit int) (pos int, _ []byte, _ dataplane.Next) {
	if c.job != nil {
		pos, out = c.collect(out, max(limit-len(out), sliceSize))
		if c.job != nil {
			return pos, out, dataplane.NeedRoom
		}
	}
	for {
		if c.closing {
			return pos, out, dataplane.Hangup
		}
		if c.dump.format != noDump {
			c.keys = c.keys[:0]
			out = c.continueDump(out, limit)
			if c.waits() {
				c.stopped.silent = pos < len(in)
				return pos, out, dataplane.Delayed
			} else if c.dump.format != noDump {
				return pos, out, dataplane.NeedRoom
			}
		}
		skipped := min(c.discard, len(in)-pos)
		c.discard -= skipped
		pos += skipped
		if pos == len(in) || len(in)-pos < c.partial.needed {
			return pos, out, dataplane.NeedInput
		}
		// Lent memory may hold out by now, and the store would use it again.
		if len(out) >= limit || c.lent != nil || c.turnIsOver() {
			return pos, out, dataplane.NeedRoom
		}

		// The key of a login may be a password.
		watched := c.config.HotKeys.Watched() && !c.locked
		batch, short := c.parse(in, pos)
		c.prefetch(batch)
		c.partial = partial{}
		ran := 0
		for ran < len(batch) {
			r := &batch[ran]
			out = r.cmd.run(c, r, out)
			if c.waits() {
				break
			}
			if c.verbose {
				c.logRequest(r) // not earlier: it lets go of what was fetched for r
			}
			ran++
			if len(out) >= limit || c.lent != nil || c.turnIsOver() || c.closing || c.dump.format != noDump {
				break
			}
		}
		if watched {
			c.noteKeys(batch[:ran])
		}
		if ran > 0 {
			pos = c.advance(&batch[ran-1])
		}
		if ran == len(batch) {
			c.partial, c.keys = short, c.keys[:0]
			continue
		}
		c.listKeys(batch[ran:])
		if c.waits() {
			c.stopAt(&batch[ran], pos)
			c.stopped.silent = c.connectionless && c.silent(&batch[ran], in)
			return pos, out, dataplane.Delayed
		}
	}
}

// turnIsOver is never true of a datagram, which runs to its end.
func (c *connState) turnIsOver() bool { return c.session.Worked() >= turnWork && !c.connectionless }

// parse returns the next whole requests and what the one after them lacks.
func (c *connState) parse(in []byte, pos int) ([]request, partial) {
	if c.dialect == undecided {
		c.dialect = textDialect
		if c.config.speaksBinary(in[pos]) {
			c.dialect = binaryDialect
		}
	}
	p := parser{
		session: c.session, in: in, pos: pos, maxValue: c.config.MaxValue, datagram: c.connectionless,
		retrieval: c.retrieval, partial: partial{searched: c.partial.searched},
	}
	n := 0
	for n < batchSize && p.pos < len(in) {
		r := &c.pipeline[n]
		var whole bool
		switch {
		case c.dialect == binaryDialect:
			whole = p.binary(r, c.locked)
		case c.locked:
			whole = p.login(r)
		default:
			whole = p.text(r)
		}
		if !whole {
			break
		}
		n++
		p.pos, p.partial = r.end, partial{}
		// What follows a login, or a body to discard, cannot be read yet.
		if c.locked || r.cmd.beforeLogin || r.more > 0 && r.cmd.syntax != retrievalSyntax {
			break
		}
	}
	return c.pipeline[:n], p.partial
}

// advance moves the connection past r and returns its place in the input.
func (c *connState) advance(r *request) int {
	if r.cmd.syntax == retrievalSyntax {
		c.retrieval = retrieval{cmd: r.cmd, exptime: r.exptime, left: r.more}
	} else {
		c.retrieval, c.discard = retrieval{}, r.more
	}
	return r.end
}

// logRequest leaves out values and arguments, which may be secret.
func (c *connState) logRequest(r *request) {
	c.session.Release()
	peer := c.peer.Addr
	if c.connectionless {
		peer = "udp"
	}
	c.config.Logger.Debug("command", "peer", peer, "name", r.cmd.name, "key", string(appendEscaped(nil, r.key.Name())))
}
