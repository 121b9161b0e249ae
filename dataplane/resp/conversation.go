package resp

import (
	"math"
	"strings"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/store"
)

// batchSize is how many requests of a stream are prefetched together.
const batchSize = 32

// A conversation is the state of a connection between two commands.
type conversation struct {
	handler *handler
	client  *client // what other workers see; nil for a datagram

	// The call holds these three while the conversation is being fed.
	db    int
	resp3 bool
	name  string

	user    string
	locked  bool // has yet to authenticate
	closing bool
	replies replyMode
	queue   *queue // between MULTI and EXEC
	watches []watch
	tracker *tracker // nil unless CLIENT TRACKING is on
	wait    wait
	fetched *store.Fetch // what the next command waits for
	short   shortfall
	last    *command
}

// replyMode is what CLIENT REPLY has asked for.
type replyMode uint8

const (
	repliesOn replyMode = iota
	repliesOff
	skipNext
)

func (h *handler) Converse(peer dataplane.Peer) dataplane.Conversation {
	h.counts[connections]++
	now := h.now()
	cl := h.server.clients.add(peer, 0, clientState{user: defaultUser, born: now, active: now})
	h.Release()
	return &conversation{handler: h, client: cl, user: defaultUser, locked: h.server.config.Auth != nil}
}

func (v *conversation) Close() {
	v.unwatch()
	v.endWait()
	v.stopTracking()
	v.handler.server.clients.remove(v.client)
}

func (v *conversation) Feed(in, out []byte, limit int) (int, []byte, dataplane.Next) {
	h := v.handler
	h.conn, h.db, h.resp3, h.name = v, v.db, v.resp3, v.name
	h.out, h.outLimit, h.inPlace = out, math.MaxInt, false
	consumed, next := v.feed(in, limit)
	out, h.out = h.out, nil
	v.db, v.resp3, v.name = h.db, h.resp3, h.name
	v.publish()
	if len(in) >= largeBuffer {
		h.forget()
	}
	return consumed, out, next
}

func (v *conversation) feed(in []byte, limit int) (pos int, _ dataplane.Next) {
	h := v.handler
	resumed := v.fetched != nil
	if resumed && !h.session.Resume(v.fetched) {
		return 0, dataplane.Delayed
	}
	v.fetched = nil
	for sent := len(h.out); ; {
		if v.client.hasNews.Load() && len(h.out) < limit {
			v.deliver()
		}
		switch {
		case v.closing || v.client.killed.Load():
			return pos, dataplane.Hangup
		case len(h.out) >= limit && v.client.hasNews.Load():
			return pos, dataplane.NeedRoom
		case pos == len(in) || len(in)-pos < v.short.needed:
			return pos, dataplane.NeedInput
		case len(h.out) >= limit:
			return pos, dataplane.NeedRoom
		}
		batch, short, err := v.parse(in, pos)
		h.prefetch(batch)
		v.short = shortfall{}
		ran, together := 0, true
		for ; ran < len(batch) && len(h.out) < limit && !v.closing; ran++ {
			n := 0
			if streak := v.streak(batch[ran:]); streak != nil && together {
				n = h.answerStreak(streak, limit)
				together = n > 0
			}
			if n > 0 {
				ran += n - 1
				v.last = batch[ran].cmd
			} else if h.pending || !v.execute(&batch[ran]) {
				h.noteKeys(batch[:ran], false)
				if h.pending {
					v.fetched = h.park(v.client.wake, batch[ran:])
					return pos, dataplane.Delayed
				}
				// A client that is slow to take its earlier replies must not
				// stand at the head of a line meanwhile.
				if len(h.out) > sent || v.beginWait() {
					return pos, dataplane.NeedRoom
				}
				return pos, dataplane.Parked
			}
			pos = batch[ran].end
		}
		h.noteKeys(batch[:ran], false)
		switch {
		case ran < len(batch) && resumed:
			// Keep what was read for the commands that the output has no room for.
			v.fetched = h.park(v.client.wake, batch[ran:])
		case ran < len(batch) || v.closing:
		case err != nil:
			h.refuse(err)
			v.closing = true
		default:
			v.short = short
		}
	}
}

// parse returns the next whole requests, and what is missing from or wrong with
// the one after them.
func (v *conversation) parse(in []byte, pos int) (_ []request, _ shortfall, err error) {
	h := v.handler
	p := parser{session: h.session, db: h.db, locked: v.locked, words: h.words[:0], short: v.short}
	n := 0
	for n < batchSize && pos < len(in) {
		r := &h.pipeline[n]
		var whole bool
		if whole, err = p.next(in, pos, r); !whole {
			break
		}
		n, pos = n+1, r.end
		if v.locked || r.cmd != nil && r.cmd.has(fence) {
			break
		}
	}
	h.words = p.words
	return h.pipeline[:n], p.short, err
}

// execute answers a request, or returns false if it has to wait.
func (v *conversation) execute(r *request) bool {
	c, cmd := &v.handler.call, r.cmd
	if len(r.args) == 0 {
		return true
	}
	start, mode := len(c.out), v.replies
	switch {
	case cmd == nil || v.locked && !cmd.has(noAuth):
		v.reject(r)
	case v.paused(cmd):
		return false
	case v.queue != nil && !cmd.has(immediate):
		v.enqueue(r)
	case !c.answer(r):
		return false
	}
	v.last = cmd
	if v.tracker != nil && v.queue == nil && (cmd == nil || !strings.HasPrefix(cmd.name, "client|")) {
		v.tracker.caching = false
	}
	if v.wait.begun() {
		v.endWait()
	}
	if v.replies != repliesOn {
		if c.out = c.out[:start]; mode == skipNext && v.replies == skipNext && cmd != clientReplyCommand {
			v.replies = repliesOn
		}
	}
	return true
}

// reject answers a request that cannot run, which spoils any MULTI around it.
func (v *conversation) reject(r *request) {
	// These start a request of HTTP, which a web page can make a browser send.
	if is(r.args[0], "post") || is(r.args[0], "host:") {
		v.closing = true
		return
	}
	err, cmd := whyNot(r.args), resolve(r.args)
	if r.cmd != nil && v.locked {
		err = errNoAuth
	}
	switch {
	case cmd != nil && cmd.name == "exec":
		v.discard()
		err = failf("EXECABORT Transaction discarded because of: %s", trimCode(err))
	case v.queue != nil:
		v.queue.spoil()
	}
	v.handler.refuse(err)
}
