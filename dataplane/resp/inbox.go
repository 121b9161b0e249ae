package resp

import "github.com/wirekv/wirekv/store"

// maxInbox bounds the news for a client that does not take it. Past it, the
// client is told to forget everything.
const maxInbox = 1 << 20

// An inbox holds the invalidations that a client has yet to be sent.
type inbox struct {
	order          []place
	news           map[place]news
	size           int
	all            bool  // everything is invalid
	brokenRedirect int64 // the id of a client that has gone
}

type news struct {
	broadcast bool // the key stays tracked, so its new deadline matters
	silent    bool // and nothing else does
}

func (in *inbox) add(p place, n news) {
	if old, known := in.news[p]; known {
		in.news[p] = news{old.broadcast || n.broadcast, old.silent && n.silent}
		return
	}
	if in.size += len(p.name) + 64; in.size > maxInbox {
		in.addAll()
		return
	}
	if in.news == nil {
		in.news = make(map[place]news)
	}
	in.order, in.news[p] = append(in.order, p), n
}

func (in *inbox) addAll() { *in = inbox{all: true, brokenRedirect: in.brokenRedirect} }

// post lets any goroutine add to the client's inbox.
func (cl *client) post(add func(*inbox)) {
	cl.mu.Lock()
	add(&cl.inbox)
	cl.mu.Unlock()
	if !cl.hasNews.Swap(true) {
		cl.wake()
	}
}

// deliver appends the news as push messages. RESP2 has none, and pub/sub is not
// offered, so there the news is dropped.
func (v *conversation) deliver() {
	h, cl := v.handler, v.client
	cl.hasNews.Store(false)
	cl.mu.Lock()
	in := cl.inbox
	cl.inbox = inbox{}
	cl.mu.Unlock()
	if !h.resp3 {
		return
	}
	h.ceiling = len(h.out) + maxReply
	push := func(kind string) {
		h.header('>', 2)
		h.text(kind)
	}
	if in.all {
		h.awaitWrites(place{}, false) // a flush holds every key
		push("invalidate")
		h.null()
	}
	for _, p := range in.order {
		n := in.news[p]
		if h.awaitWrites(p, n.broadcast); !n.silent {
			push("invalidate")
			h.array(1)
			h.text(p.name)
		}
	}
	if in.brokenRedirect != 0 {
		push("tracking-redir-broken")
		h.integer(in.brokenRedirect)
	}
}

// awaitWrites returns when the change that was announced for a key has been
// made. Told any sooner, a client could read the old value again.
func (h *handler) awaitWrites(p place, watchDeadline bool) {
	status := h.session.Transact(func(tx *store.Tx) bool {
		if expires := h.vanishes(tx, p); watchDeadline {
			h.server.tracking.remember(nil, p, expires)
		}
		return false
	})
	if status == store.Pending {
		h.session.Release() // it had the key's lock, which is enough
	}
}

// Pushes reports whether the client may be waiting for invalidations.
func (v *conversation) Pushes() bool { return v.tracker != nil || v.client.hearsForOthers.Load() }
