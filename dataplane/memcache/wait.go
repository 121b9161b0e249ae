package memcache

import (
	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/store"
)

// A command whose store call is Pending has changed nothing. It writes no reply,
// which in a datagram might land on the request, counts nothing, and is parsed
// and run again when the wait is over.

// waits reports whether status is Pending, and notes it for the caller of run.
func (h *handler) waits(status store.Status) bool {
	if status == store.Pending {
		h.pending = true
	}
	return status == store.Pending
}

// park starts the wait, with the reads for h.keys.
func (h *handler) park(wake func()) *store.Fetch {
	h.pending = false
	return h.session.Park(wake, h.keys)
}

// resume reports whether the conversation can go on.
func (c *conversation) resume() bool {
	if !c.session.Resume(c.fetched) {
		return false
	}
	c.fetched = nil
	return true
}

// silent reports whether the sender of a datagram may get no word of r, which
// has just run, or of what follows it.
func (c *conversation) silent(r *request, in []byte) bool {
	if r.cmd.syntax == retrievalSyntax {
		return r.more < 0 || r.end+r.more < len(in)
	}
	return r.end < len(in) || r.quiet || in[0] != magicRequest && r.cmd.name[0] == 'm' && c.meta.has('q')
}

// An errand is a datagram that waits, as a connection that will end with it.
type errand struct {
	conversation
	opening opening
	rest    []byte // of the request
	reply   []byte // so far
	size    int
	quiet   bool
}

const (
	spareErrands = 256
	// readSize is the least that the store keeps for each record it fetches.
	readSize = 4 << 10
)

func (h *handler) Waiting() bool { return h.pending }

func (h *handler) Postpone(wake func()) dataplane.Errand {
	var e *errand
	if n := len(h.errands); n > 0 {
		e, h.errands = h.errands[n-1], h.errands[:n-1]
	} else {
		e = new(errand)
	}
	e.conversation, e.opening, e.quiet = h.datagram, h.stopped.opening, h.stopped.silent
	e.wake = wake
	e.wait()
	return e
}

// wait copies what the datagram needs of the handler's buffers, and parks it.
func (e *errand) wait() {
	h := e.handler
	e.rest, e.reply = append(e.rest[:0], h.stopped.rest...), append(e.reply[:0], h.spill...)
	e.size = cap(e.rest) + cap(e.reply) + max(len(h.keys), 1)*readSize
	e.fetched = h.park(e.wake)
}

func (e *errand) Continue(limit int) ([]byte, bool) {
	h := e.handler
	if !e.resume() {
		return nil, false
	}
	reply := e.finish(e.opening, e.rest, append(h.spill[:0], e.reply...), limit)
	if h.pending {
		e.wait()
		return nil, false
	}
	if len(h.errands) < spareErrands && cap(e.rest)+cap(e.reply) <= readSize {
		h.errands = append(h.errands, e)
	}
	return reply, true
}

func (e *errand) Size() int { return e.size }

func (e *errand) Silent() bool { return e.quiet }
