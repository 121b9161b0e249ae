package store

import (
	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// A fate gives a live record's next queue and hit count. Free evicts it.
type fate func(index.Slot) (segment.Queue, int)

// A candidate is a record that may still be in the index.
type candidate struct {
	record.Record
	sum   uint32
	hash  uint64
	place index.Slot
}

// recycle empties a sealed segment and frees it. It returns the bytes that it
// moved, and false if it found no room for them and may not evict.
func (c *cleaner) recycle(id segment.ID, decide fate) (kept int, ok bool) {
	st := c.st
	from := st.dram.Queue(id)
	ok = true
	c.visit(id, func(record.Record) bool { return true }, func(r *candidate, slot index.Slot) bool {
		if c.s.liveness(r.Record) != OK {
			c.reclaim(r)
			return true
		}
		to, hits := decide(slot)
		switch {
		case to != segment.Free && c.move(r, to, hits):
			kept += len(r.Record)
			st.counts.moved(from, to)
		case st.opts.NoEvict:
			ok = false
		default:
			c.expel(r, from != segment.Warm)
		}
		return ok
	})
	if ok {
		crash.At(crash.SegmentEmptied)
		st.dram.Recycle(id)
		st.counts.segmentsCleaned.Add(1)
	}
	return kept, ok
}

// visit calls act, until it returns false, for each record of a segment that
// wanted picks and that is in the index. No lock is held, so act must look again.
func (c *cleaner) visit(id segment.ID, wanted func(record.Record) bool, act func(*candidate, index.Slot) bool) {
	st := c.st
	c.s.pin()
	defer c.s.Release()

	more := !st.dram.Drained(id)
	drain := func() {
		for i := range c.batch {
			r := &c.batch[i]
			if e := st.index.Locate(r.hash, r.place); e.Found() && more {
				more = act(r, e.Slot)
			}
		}
		c.batch = c.batch[:0]
		more = more && !st.dram.Drained(id)
	}
	add := func(location uint64, r record.Record, sum uint32) bool {
		if more && wanted(r) {
			hash := st.keyOf(r).hash
			st.index.Prefetch(hash)
			c.batch = append(c.batch, candidate{r, sum, hash, index.Place(index.DRAM, location)})
			if len(c.batch) == cap(c.batch) {
				drain()
			}
		}
		return more
	}
	intact := st.dram.Walk(id, add)
	drain()
	if !intact && more {
		c.salvage(id, add)
		drain()
	}
}

// move copies a record to the young end of a queue, unless it has left the index
// meanwhile. It reports false if there is no room.
func (c *cleaner) move(r *candidate, to segment.Queue, hits int) bool {
	st, head, size := c.st, c.cold, len(r.Record)
	if to == segment.Warm {
		head = c.warm
	}
	head.Lock()
	defer head.Unlock()
	for {
		room, await := head.Ensure(size)
		if room {
			break
		}
		if await == 0 {
			return false
		}
		st.epochs.Await(await) // an epoch from before this walk, so not our own pin
	}

	shard := st.index.ShardOf(r.hash)
	shard.Lock()
	defer shard.Unlock()
	e := st.index.Locate(r.hash, r.place)
	if !e.Found() {
		return true
	}
	dst := head.Next(size)
	copy(dst, r.Record)
	record.Record(dst).SetSum(r.sum)
	location := head.Commit(size, r.sum)
	crash.At(crash.RecordCopied)
	shard.Replace(e, index.Place(index.DRAM, location).WithAccess(hits, e.Slot.Fetched()))
	st.dram.Bury(e.Slot.Location(), size)
	if d := Deadline(r.Deadline()); d != Never {
		st.dram.Expect(st.dram.Of(location), d.steady(c.s.time()))
	}
	return true
}

// reclaim removes a record that has expired or was flushed.
func (c *cleaner) reclaim(r *candidate) {
	if slot, ok := c.unlink(r, false); ok && !r.Kind().IsPart() {
		c.st.counts.reclaimed.Add(1)
		if !slot.Fetched() && !c.st.flushed(r.Record) {
			c.st.counts.expiredUnfetched.Add(1)
		}
	}
}

// expel evicts a live record, and with a chunk the item that it is part of.
func (c *cleaner) expel(r *candidate, haunt bool) {
	slot, ok := c.unlink(r, haunt && !r.Kind().IsPart())
	if !ok {
		return
	}
	if !r.Kind().IsPart() {
		c.st.counts.evictions.Add(1)
		if !slot.Fetched() {
			c.st.counts.evictedUnfetched.Add(1)
		}
		return
	}
	k, id := c.st.ownerOf(r.Record)
	if e, owner := c.s.find(k); owner != nil && chainOf(owner).id == id {
		c.expel(&candidate{Record: owner, hash: k.hash, place: e.Slot}, haunt)
	}
}

// unlink takes a record and its chunks out of the index, if it is still there.
func (c *cleaner) unlink(r *candidate, haunt bool) (index.Slot, bool) {
	st := c.st
	shard := st.index.ShardOf(r.hash)
	shard.Lock()
	e := st.index.Locate(r.hash, r.place)
	if !e.Found() {
		shard.Unlock()
		return 0, false
	}
	if haunt {
		shard.Haunt(e)
	} else {
		shard.Remove(e)
	}
	st.retire(shard, e.Slot, r.Record)
	shard.Unlock()
	if r.Kind() == record.Chunked {
		c.s.removeChunks(st.keyOf(r.Record), chainOf(r.Record))
	}
	return e.Slot, true
}
