package store

import (
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// A part shares the fate of its root. When the cleaner comes to an unread part, it either
// keeps it for the root's sake or evicts the whole item there and then, so no part is copied
// only to be removed with its root a moment later.

// A shelter says which unread records stay in one eviction.
type shelter struct {
	victim segment.ID
	hits   int // that earn a record, and the parts of a root, their stay
	level  shelterLevel
	// ration is how many more bytes of items with parts may be evicted. One segment can
	// hold a part of every item that there is.
	ration int
	mean   int // a record's size
}

// shelterLevel falls as evictions go on freeing nothing.
type shelterLevel int

const (
	shelterUsed    shelterLevel = iota // parts of a root that was read or is young
	shelterWritten                     // parts of a root that has just been written
	shelterLocked                      // what a transaction has locked, and the last large write
	shelterNothing                     // but what a transaction has written and not yet published
)

// roundOf returns how many fruitless evictions lower the shelter by a level: enough to have met
// every segment, or a fair sample.
func roundOf(v segment.Survey) int { return min(v.Segments, 256) }

func (c *cleaner) shelterFor(victim segment.ID, v segment.Survey) shelter {
	sh := shelter{
		victim: victim, hits: 1 + c.strain/patience,
		ration: max(2, v.Segments/64) * c.log.Size(), mean: int(v.Live / max(v.Records, 1)),
	}
	sh.level = min(shelterLevel(c.fruitless/roundOf(v)), shelterNothing)
	if c.wear > 0 {
		sh.hits, sh.level = index.MaxHits+1, max(sh.level, shelterLocked)
	}
	if c.chores >= maxChores && c.t.lower == nil && c.st.orphans.queued.Load() && sh.level == shelterUsed {
		sh.ration = 0 // the last ones' parts have yet to go
	}
	return sh
}

// evictUnread evicts a record that has not earned its stay, unless it is sheltered.
func (c *cleaner) evictUnread(r *candidate, o owner, sh *shelter, y *yield) bool {
	root := r.Record
	if r.Kind().IsPart() {
		if o.root == nil || c.shelters(sh, o) {
			return false
		}
		root = o.root
	}
	cost := 0
	if hasParts(root.Kind()) {
		cost = guessWeight(root, sh.mean) - len(root)
	}
	if cost > 0 && sh.ration <= 0 {
		y.rationed = true
		return false
	}
	if !c.expel(r, o, c.log.Queue(sh.victim) != segment.Warm, sh.level == shelterNothing) {
		return false
	}
	sh.ration -= cost
	return true
}

// shelters reports whether a root keeps its parts in the victim.
func (c *cleaner) shelters(sh *shelter, o owner) bool {
	root := o.place
	switch {
	case o.key.hash == c.st.newest.Load() && sh.level < shelterNothing:
		return true
	case sh.level >= shelterLocked:
		return false
	case root.Tier() > c.t.id:
		return false
	case root.Tier() < c.t.id:
		// WARM is slow to let go of a root that nobody reads any more.
		above := c.st.tiers[root.Tier()].log
		return root.Hits() > 0 && sh.level == shelterUsed || above.Queue(above.Of(root.Location())) != segment.Warm
	}
	at := c.log.Of(root.Location())
	if sh.level == shelterWritten {
		return c.log.Queue(at) == segment.Hot && at != sh.victim
	}
	return root.Hits() >= sh.hits || at != sh.victim && (c.log.Younger(at, sh.victim) ||
		c.log.Queue(at) == segment.Warm && c.log.Queue(sh.victim) != segment.Warm)
}

// wholeSheltered reports whether a segment is all but full of parts that stay. It can then go to
// the young end of WARM as it is, since a copy would free nothing.
func (c *cleaner) wholeSheltered(sh *shelter) bool {
	id, size := sh.victim, c.log.Size()
	if c.log.Contents(id)&segment.Parts == 0 || c.log.LiveBytes(id) < size-size/8 {
		return false
	}
	stays := true
	whole := c.visit(c.t, id, everyRecord, func(r *candidate, _ index.Slot) bool {
		stays = r.Kind().IsPart() && c.s.liveness(r.Record) == OK
		if stays {
			o := c.s.ownerOf(c.st.keyOf(r.Record), r.CAS())
			stays = o.unsettled || o.root != nil && c.s.liveness(o.root) == OK && c.shelters(sh, o)
		}
		return stays
	})
	return whole && stays
}
