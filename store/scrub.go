package store

import (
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
	st.verifying.Store(false)
}

func (s *Session) scrubShard(shard index.Shard, slots []index.Slot) []index.Slot {
	st := s.st
	s.pin()
	defer s.Release()

	shard.Lock()
	// A crash leaves a count off by one at most.
	if missing := shard.Recount(); missing > 1 || missing < -1 || missing != 0 && st.cleaner.exactCounts {
		st.noteDamage(1, "index")
	}
	shard.Unlock()

	slots = snapshot(shard, slots)
	for i, slot := range slots {
		st.dram.Prefetch(slots[min(i+8, len(slots)-1)].Location(), 192)
		r, _ := st.verified(slot)
		if r == nil || !st.belongs(r, shard, slot) {
			st.dropDamaged(shard, slot)
		} else if r.Kind().IsPart() && s.abandoned(r) {
			s.remove(st.keyOf(r), versionOf(r))
		}
	}

	var items [record.Keyspaces]int32
	shard.Lock()
	defer shard.Unlock()
	shard.Each(func(e index.Entry) {
		if r := st.dram.At(e.Slot.Location()); r != nil && !r.Kind().IsPart() && !st.flushed(r) {
			items[r.Keyspace()]++
		}
	})
	for keyspace, n := range items {
		shard.SetItems(uint8(keyspace), n)
	}
	return slots
}

// snapshot returns a shard's slots in buf. They are good while the caller stays
// pinned.
func snapshot(shard index.Shard, buf []index.Slot) []index.Slot {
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

// abandoned reports whether a part is from a write or a removal that an earlier
// process did not finish. This process's parts have later CAS values.
func (s *Session) abandoned(part record.Record) bool {
	if part.CAS() >= s.st.cas.first {
		return false
	}
	return s.ownerOf(part).root == nil
}

// dropDamaged removes a slot that no lookup can be trusted to find.
func (st *Store) dropDamaged(shard index.Shard, slot index.Slot) {
	shard.Lock()
	defer shard.Unlock()
	shard.Each(func(e index.Entry) {
		if e.Slot.WithAccess(0, false) == slot.WithAccess(0, false) {
			shard.Remove(e)
			st.noteDamage(1, "item")
		}
	})
}

// salvage finds the records of a segment that cannot be walked, by reading the
// whole index. It passes the good ones to visit, as Walk would, and drops the
// slots of the others.
func (c *cleaner) salvage(id segment.ID, visit func(uint64, record.Record, uint32) bool) {
	st := c.st
	var slots []index.Slot
	for i := range st.index.Shards() {
		shard := st.index.Shard(i)
		slots = snapshot(shard, slots)
		for _, slot := range slots {
			if slot.Tier() != index.DRAM || st.dram.Of(slot.Location()) != id {
				continue
			}
			if r, sum := st.verified(slot); r == nil || !st.belongs(r, shard, slot) {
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
