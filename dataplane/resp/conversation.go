package resp

import (
	"bytes"
	"math"
	"strings"
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/store"
)

// batchSize is how many requests of a stream are prefetched together.
const batchSize = 32

// A conversation is the state of a connection between two commands.
type conversation struct {
	server *Server
	peer   dataplane.Peer
	client *client     // what other workers see; nil for a datagram
	woken  atomic.Bool // through client, since task began
	task   *task       // the request that is in the background, or whose reply is going out
	closed bool

	advanced atomic.Int64 // to the budget by a job, and not yet reported by Held

	// The rest is a task's while that runs.
	handler *handler

	// The call holds these three while the conversation is being fed.
	db    int
	resp3 bool
	name  string

	user       string
	locked     bool // has yet to authenticate
	closing    bool
	replies    replyMode
	queue      *queue // between MULTI and EXEC
	watches    []watch
	watchBytes int
	tracker    *tracker // nil unless CLIENT TRACKING is on
	wait       wait
	fetched    *store.Fetch // what the next command waits for
	short      shortfall
	last       *command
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
	v := h.converse(peer, 0, clientState{user: defaultUser, born: now, active: now})
	v.locked = h.server.config.Auth != nil
	return v
}

// converse gives the conversation a new id if id is 0.
func (h *handler) converse(peer dataplane.Peer, id int64, state clientState) *conversation {
	v := &conversation{server: h.server, peer: peer, handler: h, db: state.db, resp3: state.resp3, name: state.name, user: state.user}
	peer.Wake = func() {
		v.woken.Store(true)
		v.peer.Wake()
	}
	v.client = h.server.clients.add(peer, id, state)
	h.Release()
	return v
}

// Close lets a command in the background run on, as one that Redis had received
// whole would.
func (v *conversation) Close() {
	if v.closed {
		return
	}
	v.closed = true
	v.server.clients.remove(v.client)
	switch t := v.task; {
	case v.running():
		if t.next == dataplane.Parked {
			t.job.Cancel()
		}
		go func() {
			t.job.Wait()
			v.withdraw()
		}()
	case len(v.watches)+len(v.wait.places) > maxShortArgs:
		go v.withdraw()
	default:
		v.withdraw()
	}
}

// withdraw takes the conversation out of the server's tables.
func (v *conversation) withdraw() {
	v.repay()
	v.unwatch()
	v.endWait()
	v.stopTracking()
}

func (v *conversation) Feed(in, out []byte, limit int) (consumed int, reply []byte, next dataplane.Next) {
	if v.task != nil {
		consumed, out, next = v.collect(out, limit)
		if next != dataplane.NeedInput {
			return consumed, out, next
		}
	}
	v.enter(out)
	consumed, next = v.feed(in, consumed, limit)
	reply = v.leave()
	if len(in) >= largeBuffer {
		v.handler.forget()
	}
	if v.task != nil {
		v.task.start(v, in[consumed:])
	}
	return consumed, reply, next
}

// enter lends the conversation's state to its handler's call.
func (v *conversation) enter(out []byte) {
	h := v.handler
	h.conn, h.db, h.resp3, h.name = v, v.db, v.resp3, v.name
	h.out, h.outLimit, h.inPlace, h.busy = out, math.MaxInt, false, 0
}

// leave takes it back, with the replies.
func (v *conversation) leave() (out []byte) {
	h := v.handler
	out, h.out = h.out, nil
	v.db, v.resp3, v.name = h.db, h.resp3, h.name
	v.publish()
	return out
}

// feed runs the requests from in[pos:] on, for one turn.
func (v *conversation) feed(in []byte, pos, limit int) (int, dataplane.Next) {
	h := v.handler
	resumed := v.fetched != nil
	if resumed && !h.session.Resume(v.fetched) {
		return pos, v.delay(in[pos:])
	}
	v.fetched = nil
	for start := pos; ; {
		switch {
		case v.closing || v.client.killed.Load():
			return pos, dataplane.Hangup
		case v.client.hasNews.Load() && (len(h.out) >= limit || !v.deliver()):
			return pos, dataplane.NeedRoom
		case pos == len(in) || len(in)-pos < v.short.needed:
			return pos, dataplane.NeedInput
		case h.turnOver(limit) || pos-start >= turnInput:
			return pos, dataplane.NeedRoom
		}
		batch, short, err := v.parse(in, pos)
		h.prefetch(batch)
		v.short = shortfall{}
		ran, result := v.executeAll(batch, limit)
		h.noteKeys(batch[:ran], false)
		if ran > 0 {
			pos = batch[ran-1].end
		}
		switch {
		case result != answered:
			return pos, v.suspend(result, batch[ran:], in, pos)
		case ran < len(batch) && resumed:
			// Keep what was read for the commands that this turn has no room for.
			v.fetched = h.park(v.client.wake, batch[ran:])
		case ran < len(batch) || v.closing:
		case err != nil:
			// Nothing says where the next request starts, so none is read.
			h.reject(nil, err)
			v.closing = true
		default:
			v.short = short
			if short.paused() {
				return pos, dataplane.NeedRoom
			}
		}
	}
}

func (h *handler) turnOver(limit int) bool { return len(h.out) >= limit || h.worked() >= turnTime }

// executeAll answers requests until the turn is over, or one has another outcome.
func (v *conversation) executeAll(batch []request, limit int) (ran int, _ outcome) {
	h, plain, together := v.handler, v.plain(), true
	for ran < len(batch) && !h.turnOver(limit) && !v.closing {
		r := &batch[ran]
		if plain && r.cmd != nil && r.cmd.quick != nil {
			// Such a command leaves the conversation as it is.
			if result := h.answer(r); result != answered {
				return ran, result
			}
			ran, v.last = ran+1, r.cmd
			continue
		}
		n, result := 0, answered
		if streak := streakAt(batch[ran:]); streak != nil && plain && together {
			n, result = h.answerStreak(streak, limit)
			together = n > 0
		}
		if n > 0 {
			v.last = batch[ran+n-1].cmd
		} else if result == answered {
			n, result = 1, v.execute(r)
		}
		if result != answered {
			return ran, result
		}
		ran, plain = ran+n, v.plain()
	}
	return ran, answered
}

// plain reports whether execute would do nothing for a command but answer it.
func (v *conversation) plain() bool {
	return !v.locked && v.queue == nil && v.tracker == nil && v.replies == repliesOn && !v.wait.begun() && v.server.pause.Load() == nil
}

// suspend arranges for the first of some requests, which starts at pos, to be
// tried again.
func (v *conversation) suspend(why outcome, requests []request, in []byte, pos int) dataplane.Next {
	h, r := v.handler, &requests[0]
	switch {
	case why == pending:
		v.fetched = h.park(v.client.wake, requests)
		return v.delay(in[pos:])
	case why == tooLong:
		v.task = &task{length: r.end - pos, next: v.delay(in[pos:])}
		return v.task.next
	// A client that is slow to take its earlier replies must not stand at the head
	// of a line meanwhile.
	case len(h.out) > 0 || v.beginWait():
		return dataplane.NeedRoom
	}
	return dataplane.Parked
}

// delay returns what to tell the transport while the request at the front of in waits
// for the store or for a job. Most still run if their client goes. A blocking pop would
// take an element that nobody gets, so it is Parked, and a close ends it.
func (v *conversation) delay(in []byte) dataplane.Next {
	if cmd := lookup(leadingName(in)); cmd != nil && cmd.has(blocking) && v.queue == nil {
		return dataplane.Parked
	}
	return dataplane.Delayed
}

// leadingName returns the first word of a request, which may be too long to parse.
func leadingName(in []byte) []byte {
	const longestHead = 96
	if len(in) > 0 && in[0] == '*' {
		_, rest, _ := bytes.Cut(in[:min(len(in), longestHead)], []byte("\r\n"))
		_, rest, _ = bytes.Cut(rest, []byte("\r\n"))
		name, _, _ := bytes.Cut(rest, []byte("\r\n"))
		return name
	}
	var p parser
	_, _ = p.inline(in) // it has been checked
	if len(p.words) == 0 {
		return nil
	}
	return p.words[0]
}

// parse returns the next whole requests, and what is missing from or wrong with
// the one after them.
func (v *conversation) parse(in []byte, pos int) (_ []request, _ shortfall, err error) {
	h := v.handler
	p := parser{session: h.session, db: h.db, locked: v.locked, brief: true, words: h.words[:0], short: v.short}
	n := 0
	for end := min(len(in), pos+turnInput); n < batchSize && pos < end && len(p.words) < maxShortArgs; {
		r := &h.pipeline[n]
		var whole bool
		if whole, err = p.next(in, pos, r); !whole {
			break
		}
		n, pos = n+1, r.end
		if v.locked || r.long || r.cmd != nil && r.cmd.has(fence) {
			break
		}
	}
	h.words = p.words
	return h.pipeline[:n], p.short, err
}

// execute answers a request, in whatever state the conversation is.
func (v *conversation) execute(r *request) outcome {
	c, cmd := &v.handler.call, r.cmd
	if r.long || v.unwieldy() && !c.inBackground {
		return tooLong
	}
	if len(r.args) == 0 {
		return answered
	}
	start, mode := len(c.out), v.replies
	switch {
	case cmd == nil || v.locked && !cmd.has(noAuth):
		v.reject(r)
	case v.paused(cmd):
		return blocked
	case v.queue != nil && !cmd.has(immediate):
		v.enqueue(r)
	default:
		if result := c.answer(r); result != answered {
			return result
		}
	}
	v.last = cmd
	if v.tracker != nil && v.queue == nil && (cmd == nil || !strings.HasPrefix(cmd.name, "client|")) {
		v.tracker.caching = false
	}
	if v.wait.begun() {
		v.endWait()
	}
	if v.replies != repliesOn {
		c.busy += time.Duration(len(c.out)-start) / 8 // the limit on output will not see it
		c.out = c.out[:start]
		if mode == skipNext && v.replies == skipNext && cmd != clientReplyCommand {
			v.replies = repliesOn
		}
	}
	return answered
}

// unwieldy reports whether any command could take long, by dropping the watched
// keys or by making the queue move.
func (v *conversation) unwieldy() bool {
	if q := v.queue; q != nil && len(q.requests) > maxShortArgs && len(q.requests) == cap(q.requests) {
		return true
	}
	return len(v.watches) > maxShortArgs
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
	v.handler.reject(cmd, err)
}
