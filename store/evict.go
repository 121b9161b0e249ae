package store

import "github.com/wirekv/wirekv/store/internal/index"

// The cleaner's ways of taking a record out of the index. Each reports false if
// the record has to stay, because a transaction holds its key.

// reclaim removes a record that has expired or was flushed.
func (c *cleaner) reclaim(r *candidate) bool {
	// An intent has to outlive the flush that it describes.
	if r.Kind().IsPart() && c.st.intending(r.Record) {
		return false
	}
	slot, gone := c.unlink(r, false)
	if slot != 0 && !r.Kind().IsPart() {
		c.st.counts.reclaimed.Add(1)
		if !slot.Fetched() && !c.st.flushed(r.Record) {
			c.st.counts.expiredUnfetched.Add(1)
		}
	}
	return gone
}

// expel evicts a live record, and with a part the item that it belongs to.
func (c *cleaner) expel(r *candidate, haunt bool) bool {
	if r.Kind().IsPart() {
		return c.expelPart(r, haunt)
	}
	slot, gone := c.unlink(r, haunt)
	if slot != 0 {
		c.st.counts.evictions.Add(1)
		if !slot.Fetched() {
			c.st.counts.evictedUnfetched.Add(1)
		}
	}
	return gone
}

func (c *cleaner) expelPart(r *candidate, haunt bool) bool {
	for {
		o, free := c.freeOwner(r)
		if !free {
			return false
		}
		if o.root == nil {
			_, gone := c.unlink(r, false)
			return gone
		}
		if !c.expel(&candidate{Record: o.root, hash: o.key.hash, place: o.place}, haunt) {
			return false
		}
	}
}

// freeOwner returns a part's owner, unless a transaction may be at work on it.
func (c *cleaner) freeOwner(r *candidate) (o owner, free bool) {
	// A transaction writes parts before their owner. Whichever had written this
	// one either holds its claim now or has published the owner.
	if o = c.s.ownerOf(r.Record); o.intent || c.st.claims.held(o.key.hash) {
		return o, false
	}
	return c.s.ownerOf(r.Record), true
}

// unlink takes a record and its parts out of the index. It returns the slot that
// it freed, or zero.
func (c *cleaner) unlink(r *candidate, haunt bool) (slot index.Slot, gone bool) {
	st := c.st
	shard := st.index.ShardOf(r.hash)
	shard.Lock()
	e := st.index.Locate(r.hash, r.place)
	isItem := !r.Kind().IsPart() && !st.flushed(r.Record)
	if !e.Found() || isItem && st.claims.held(r.hash) {
		shard.Unlock()
		return 0, !e.Found()
	}
	if isItem && len(*st.observers.Load()) > 0 {
		st.changing(st.keyOf(r.Record))
	}
	if haunt {
		shard.Haunt(e)
	} else {
		shard.Remove(e)
	}
	st.retire(shard, e.Slot, r.Record)
	shard.Unlock()
	if hasParts(r.Kind()) {
		c.s.removeParts(st.keyOf(r.Record), partsOf(r.Record), parts{})
	}
	return e.Slot, true
}
