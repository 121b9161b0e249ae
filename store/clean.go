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

// A yield is what recycling a segment came to.
type yield struct {
	earned, spared int  // bytes kept by their fate, and in spite of it
	ok             bool // false if some record could be neither moved nor evicted
}

// recycle empties a sealed segment and frees it.
func (c *cleaner) recycle(id segment.ID, decide fate) (y yield) {
	st := c.st
	from := st.dram.Queue(id)
	y.ok = true
	c.visit(id, func(record.Record) bool { return true }, func(r *candidate, slot index.Slot) bool {
		to, hits := decide(slot)
		bytes := &y.earned
		if c.s.liveness(r.Record) != OK && c.reclaim(r) {
			return true
		}
		if to == segment.Free {
			if !c.sheltered(r.Record) && c.expel(r, from != segment.Warm) {
				return true
			}
			to, bytes = segment.Warm, &y.spared
		}
		if c.move(r, to, hits) {
			*bytes += len(r.Record)
			st.counts.moved(from, to)
			return true
		}
		y.ok = !st.opts.NoEvict && c.expel(r, false)
		return y.ok
	})
	if y.ok {
		crash.At(crash.SegmentEmptied)
		st.dram.Recycle(id)
		st.counts.segmentsCleaned.Add(1)
	}
	return y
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
