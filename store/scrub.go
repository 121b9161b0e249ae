package store

import (
	"slices"
	"time"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// What an earlier process left may have been damaged by it, or since. Until the
// scrub has followed every slot to its record, each read verifies what it finds,
// and takes a bad record for no record.

// scrubInBackground scrubs at a fifth of one core.
func (st *Store) scrubInBackground() {
	st.scrub(func(worked time.Duration) bool {
		select {
		case <-st.stop:
			return false
		case <-time.After(4 * worked):
			return true
		}
	})
}

// scrub verifies the whole store, unless rest, which it calls between shards,
// returns false.
func (st *Store) scrub(rest func(worked time.Duration) bool) {
	s := st.newSession()
	defer s.Close()
	var slots []index.Slot
	start := time.Now()
	for i := range st.index.Shards() {
		slots = s.scrubShard(st.index.Shard(i), slots)
		if worked := time.Since(start); worked > time.Millisecond {
			if !rest(worked) {
				return
			}
			start = time.Now()
		}
	}
	if st.lossy || st.counts.damaged.Load() > 0 {
		s.dropIncomplete()
	}
	// A reader may still hold a slot that was dropped.
	st.epochs.Await(st.epochs.Advance())
	st.verifying.Store(false)
}

func (s *Session) scrubShard(shard index.Shard, slots []index.Slot) []index.Slot {
	st := s.st
	s.pin()
	defer s.Release()

	shard.Lock()
	// A crash leaves a count off by one at most.
	if missing := shard.Recount(); missing > 1 || missing < -1 || missing != 0 && st.exactCounts {
		st.noteDamage(1, "index")
	}
	shard.Unlock()

	slots = slotsOf(shard, slots)
	for i, slot := range slots {
		st.prefetch(slots[min(i+8, len(slots)-1)], 192)
		if slot.IsPlaceholder() {
			continue
		}
		if slot.Tier() != index.DRAM {
			// Those records are verified whenever they are read.
			if !st.plausible(slot) {
				st.dropDamaged(shard, slot)
			}
		} else if r := st.record(slot); r == nil || !st.belongs(r, shard, slot) {
			st.dropDamaged(shard, slot)
		}
	}
	if !s.recount(shard, false) && shard.Miscounted() {
		st.miscounted.Store(true)
	}
	return slots
}

func (st *Store) plausible(slot index.Slot) bool {
	if t := st.tiers[slot.Tier()]; t != nil {
		return t.log.Holds(slot.Location())
	}
	return st.file.Header().Lower[slot.Tier()-index.PMem].Segments != 0 // Check opens no device
}

// dropIncomplete removes the collections that have lost a page, which would
// otherwise be noticed only by a command that needs that page.
func (s *Session) dropIncomplete() {
	st := s.st
	var slots []index.Slot
	for i := 0; i < st.index.Shards() && !st.stopping(); i++ {
		var roots []record.Record
		s.pin()
		slots = slotsOf(st.index.Shard(i), slots)
		for _, slot := range slots {
			if slot.Tier() != index.DRAM {
				continue
			}
			if r := st.record(slot); r != nil && r.Kind().IsCollection() && !s.hasAllPages(r) {
				roots = append(roots, slices.Clone(r))
			}
		}
		for _, r := range roots {
			s.remove(st.keyOf(r), versionOf(r))
		}
		s.Release()
	}
}

// hasAllPages takes a matching fingerprint for the page, to spare reading it.
func (s *Session) hasAllPages(root record.Record) bool {
	k, p := s.st.keyOf(root), partsOf(root).paging
	for series, sp := range p.spans {
		for n := sp.first; n != sp.end; n++ {
			if !s.st.index.Find(s.pageKey(k, p.id, series, n).hash, func(index.Slot) bool { return true }).Found() {
				return false
			}
		}
	}
	return true
}

// slotsOf returns a shard's slots in buf. They are good while the caller stays
// pinned.
func slotsOf(shard index.Shard, buf []index.Slot) []index.Slot {
	buf = buf[:0]
	shard.Lock()
	defer shard.Unlock()
	shard.Each(func(e index.Entry) { buf = append(buf, e.Slot) })
	return buf
}

// belongs reports whether a slot is the one that a lookup of r's key would find.
func (st *Store) belongs(r record.Record, shard index.Shard, slot index.Slot) bool {
	hash := st.keyOf(r).hash
	return shard.Holds(hash) && slot.Describes(hash)
}

// dropDamaged removes a slot that no lookup can be trusted to find.
func (st *Store) dropDamaged(shard index.Shard, slot index.Slot) {
	shard.Lock()
	defer shard.Unlock()
	shard.Each(func(e index.Entry) {
		if e.Slot.WithAccess(0, false) == slot.WithAccess(0, false) {
			st.dropUnknown(shard, e, 0)
			st.noteDamage(1, "item")
		}
	})
}

// salvage finds the records of a segment that cannot be walked, by reading the
// whole index. It passes the good ones to visit, as Walk would, and drops the
// slots of the others.
func (c *cleaner) salvage(t *tier, id segment.ID, data []byte, visit func(uint64, record.Record, uint32) bool) {
	st := c.st
	var slots []index.Slot
	for i := range st.index.Shards() {
		shard := st.index.Shard(i)
		slots = slotsOf(shard, slots)
		for _, slot := range slots {
			if slot.Tier() != t.id || t.log.Of(slot.Location()) != id {
				continue
			}
			var r record.Record
			var sum uint32
			if t.id == index.DRAM {
				r, sum = t.log.Verified(slot.Location())
			} else {
				r, sum = t.log.InCopy(data, slot.Location())
			}
			if r == nil || !st.belongs(r, shard, slot) {
				st.dropDamaged(shard, slot)
			} else if !visit(slot.Location(), r, sum) {
				return
			}
		}
	}
}

// noteDamage counts damage, and logs it ever more rarely.
func (st *Store) noteDamage(n int, where string) {
	if n == 0 {
		return
	}
	if total := st.counts.damaged.Add(uint64(n)); total&(total-1) == 0 || n > 1 {
		st.log.Warn("found damage in the stored state; the items that it touched are dropped", "where", where, "total", total)
	}
}
