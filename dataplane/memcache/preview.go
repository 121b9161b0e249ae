package memcache

import (
	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/internal/bypass"
	"github.com/wirekv/wirekv/store"
)

// previews has the lone requests of the connections that are about to be fed.
type previews struct {
	requests [bypass.BatchSize]request
	keys     [bypass.BatchSize]store.Key
	n        int // that are still to be prefetched
}

// Preview parses a request on a key that is all of the input. A pipeline prefetches for itself.
func (c *connState) Preview(in []byte) {
	all := &c.previews
	if all.n == len(all.requests) || c.locked || c.dialect == undecided || c.discard|c.retrieval.left != 0 || c.partial != (partial{}) {
		return
	}
	var p parser
	p.session, p.in, p.maxValue = c.session, in, c.config.MaxValue
	r := &all.requests[all.n]
	whole := c.dialect == textDialect && p.text(r) || c.dialect == binaryDialect && p.binary(r, false)
	if whole && r.end == len(in) && r.more == 0 && len(r.key.Name()) > 0 {
		c.previewed, all.keys[all.n] = (*[1]request)(all.requests[all.n:]), r.key
		all.n++
	}
}

// endPreviews precedes each Feed.
func (h *handler) endPreviews() {
	if all := &h.previews; all.n > 0 {
		h.session.Prefetch(all.keys[:all.n])
		all.n = 0
	}
}

// feedPreviewed is feed for such a request.
func (c *connState) feedPreviewed(out []byte) (int, []byte, dataplane.Next) {
	r := &c.previewed[0]
	out = r.cmd.run(c, r, out)
	if c.waits() {
		c.listKeys(c.previewed[:])
		c.stopAt(r, 0)
		return 0, out, dataplane.Delayed
	}
	if c.config.HotKeys.Watched() {
		c.noteKeys(c.previewed[:])
	}
	if c.closing {
		return r.end, out, dataplane.Hangup
	}
	return r.end, out, dataplane.NeedInput
}
