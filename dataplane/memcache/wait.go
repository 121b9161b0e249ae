package memcache

import (
	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/store"
)

// A command that has to wait has changed nothing. It writes no reply, which in a
// datagram might land on the request, counts nothing, and is run again: by the
// worker when the wait is over, or as a job.

// An obstacle is what a command waits for.
type obstacle uint8

const (
	theStore     obstacle = iota // flash, a locked key or room
	clientMemory                 // the transport's, for a long reply
	copyingJob                   // a job, which may copy the value that is stored
	plainJob                     // one that needs no memory besides its input
)

// largeValue is the size from which a value's reply must have memory reserved.
const largeValue = 16 << 10

// checked returns the status of a store call, or Pending for any that means that
// the command has to be run again. It notes that for the caller of run.
func (h *handler) checked(status store.Status) store.Status {
	if status < store.Pending {
		return status
	}
	switch status {
	case store.Pending, store.Canceled:
		return h.waitFor(theStore)
	case store.TooLong:
		if h.pending { // lend has found no memory
			return store.Pending
		}
		return h.waitFor(copyingJob)
	}
	return status
}

// storePending is checked for the calls that return no status.
func (h *handler) storePending() bool {
	if h.session.Pending() {
		h.waitFor(theStore)
	}
	return h.pending
}

func (h *handler) waitFor(o obstacle) store.Status {
	h.pending, h.waitsFor = true, o
	return store.Pending
}

// deferred makes a job of a command that may block, unless it is one already.
func (h *handler) deferred() bool {
	if h.streamJobs != nil {
		h.waitFor(plainJob)
	}
	return h.pending
}

// hasRoom reports whether the conversation may copy a value of n bytes now.
func (c *conversation) hasRoom(n int) bool {
	if n <= max(largeValue, len(c.lent)) || c.peer.Reserve == nil || c.peer.Reserve(n) {
		return true
	}
	c.waitFor(clientMemory)
	return false
}

// stopAt ends a batch at r, which starts at pos and has to wait.
func (c *conversation) stopAt(r *request, pos int) {
	if c.waitsFor == copyingJob || c.waitsFor == plainJob {
		c.prepareJob(r, pos)
	}
}

// park starts the wait; one for the store, with the reads for c.keys.
func (c *conversation) park() {
	switch {
	case c.job != nil:
		c.startJob()
	case c.waitsFor == theStore:
		c.fetched = c.session.Park(c.peer.Wake, c.keys)
	}
	c.pending = false
}

// resume reports whether the conversation can go on.
func (c *conversation) resume() bool {
	if c.job != nil {
		return c.job.running.Done()
	}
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

func (h *handler) CancelErrands() { h.stopping.Store(true) }

func (h *handler) Postpone(wake func()) dataplane.Errand {
	var e *errand
	if n := len(h.errands); n > 0 {
		e, h.errands = h.errands[n-1], h.errands[:n-1]
	} else {
		e = new(errand)
	}
	e.conversation, e.opening, e.quiet = h.datagram, h.stopped.opening, h.stopped.silent
	e.peer.Wake = wake
	e.wait()
	return e
}

// wait copies what the datagram needs of the handler's buffers, and parks it.
func (e *errand) wait() {
	h := e.handler
	e.rest, e.reply = append(e.rest[:0], h.stopped.rest...), append(e.reply[:0], h.spill...)
	e.size = cap(e.rest) + cap(e.reply) + max(len(h.keys), 1)*readSize
	if j := e.job; j != nil {
		j.limit = h.stopped.limit
		e.size += len(j.request.value)
		// Its reply may be a value. That counts from now, since replies can be made
		// faster than they are sent.
		if len(j.request.value) == 0 {
			e.size += min(j.longest, j.limit)
		}
	}
	e.park()
}

func (e *errand) Continue(limit int) ([]byte, bool) {
	h := e.handler
	if !e.resume() {
		return nil, false
	}
	if e.job != nil && !e.job.tookEffect && h.stopping.Load() {
		return nil, true
	}
	reply := e.finish(e.opening, e.rest, append(h.spill[:0], e.reply...), limit)
	if h.pending {
		e.wait()
		return nil, false
	}
	e.job = nil // of a reply that was over the limit
	if len(h.errands) < spareErrands && cap(e.rest)+cap(e.reply) <= readSize {
		h.errands = append(h.errands, e)
	}
	return reply, true
}

func (e *errand) Size() int { return e.size }

func (e *errand) Silent() bool { return e.quiet }
