package resp

import (
	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/store"
)

// A command whose store call is Pending has changed nothing, and is parsed and
// run again when the wait is over.

// listKeys lists in h.keys what the requests will ask of the store.
func (h *handler) listKeys(requests []request) {
	for i := range requests {
		r := &requests[i]
		if r.cmd == nil {
			continue
		}
		if r.cmd == execCommand && h.conn.queue != nil {
			h.listKeys(h.conn.queue.requests)
		}
		if spec := r.cmd.keys; spec.first > 0 {
			last := spec.last
			if last < 0 {
				last += len(r.args)
			}
			for at := spec.first; at <= min(last, len(r.args)-1); at += max(spec.step, 1) {
				h.keys = append(h.keys, h.keyOf(r.args[at]))
			}
		}
	}
}

// park starts the wait, with the reads that the requests will need.
func (h *handler) park(wake func(), requests []request) *store.Fetch {
	h.keys, h.pending = h.keys[:0], false
	h.listKeys(requests)
	return h.session.Park(wake, h.keys)
}

// An errand is a datagram that waits.
type errand struct {
	handler *handler
	wake    func()
	fetched *store.Fetch
	rest    []byte // of the request
	reply   []byte // so far
	size    int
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
		e = &errand{handler: h}
	}
	e.wake = wake
	e.wait()
	return e
}

// wait copies what the datagram needs of the handler's buffers, and parks it.
func (e *errand) wait() {
	h := e.handler
	e.rest, e.reply = append(e.rest[:0], h.unanswered...), append(e.reply[:0], h.out...)
	ahead, _, _ := h.datagram.parse(e.rest, 0)
	e.fetched = h.park(e.wake, ahead)
	e.size = cap(e.rest) + cap(e.reply) + max(len(h.keys), 1)*readSize
}

func (e *errand) Continue(limit int) ([]byte, bool) {
	h := e.handler
	if !h.session.Resume(e.fetched) {
		return nil, false
	}
	h.beginDatagram(limit)
	h.out = append(h.out, e.reply...)
	h.answerEach(e.rest)
	if h.spill = h.out; h.pending {
		e.wait()
		return nil, false
	}
	if e.fetched = nil; len(h.errands) < spareErrands && cap(e.rest)+cap(e.reply) <= readSize {
		h.errands = append(h.errands, e)
	}
	return h.out, true
}

func (e *errand) Size() int { return e.size }

// Silent is false, since every command in a datagram has a reply.
func (e *errand) Silent() bool { return false }
