package resp

import (
	"context"
	"time"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/internal/background"
	"github.com/wirekv/wirekv/store"
)

// An errand is a datagram that waits for the store, or whose remaining commands
// run in the background.
type errand struct {
	handler *handler
	wake    func()
	size    int
	fetched *store.Fetch
	job     *background.Job // has rest and reply until it is done
	rest    []byte          // of the request
	reply   []byte          // so far
}

const (
	spareErrands = 256
	// readSize is the least that the store keeps for each record it fetches.
	readSize = 4 << 10

	// errandTimeout bounds a datagram's time in the background. Its sender has given
	// up long before, and a worker that stops has to wait for it.
	errandTimeout         = defaultScriptMillis*time.Millisecond + time.Second
	errTimedOut   failure = "ERR not run: the datagram has taken too long"
)

func (h *handler) Waiting() bool { return h.waiting != answered }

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

// wait copies what the datagram needs of the handler's buffers, and parks it or
// starts its job.
func (e *errand) wait() {
	h := e.handler
	e.rest, e.reply = append(e.rest[:0], h.unanswered...), append(e.reply[:0], h.out...)
	e.size = cap(e.rest) + cap(e.reply)
	if h.waiting == tooLong {
		e.size += readSize
		e.start(h.outLimit + minRoom)
	} else {
		ahead, _, _ := h.datagram.parse(e.rest, 0)
		e.fetched = h.park(e.wake, ahead)
		e.size += max(len(h.keys), 1) * readSize
	}
	h.waiting = answered
}

func (e *errand) start(limit int) {
	deadline := time.Now().Add(errandTimeout)
	e.handler.publish() // so that INFO counts the commands before it
	e.job = e.handler.jobs.Start(func(ctx context.Context, h *handler) {
		ctx, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		h.beginJob(ctx)
		h.beginDatagram(limit)
		h.out = e.reply
		h.answerEach(e.rest)
		if h.waiting == canceled {
			h.reject(nil, errTimedOut)
		}
		e.reply = h.out
		h.endJob()
	}, e.wake)
}

func (e *errand) Continue(limit int) ([]byte, bool) {
	if e.job != nil {
		if !e.job.Done() {
			return nil, false
		}
		return e.reply, true
	}
	h := e.handler
	if !h.session.Resume(e.fetched) {
		return nil, false
	}
	e.fetched = nil
	h.beginDatagram(limit)
	h.out = append(h.out, e.reply...)
	h.answerEach(e.rest)
	h.spill = h.out
	if h.Waiting() {
		e.wait()
		return nil, false
	}
	if len(h.errands) < spareErrands && cap(e.rest)+cap(e.reply) <= readSize {
		h.errands = append(h.errands, e)
	}
	return h.out, true
}

func (e *errand) Size() int { return e.size }

// Silent is false, since every command in a datagram has a reply.
func (e *errand) Silent() bool { return false }
