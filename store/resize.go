package store

import (
	"errors"
	"fmt"

	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
	"github.com/wirekv/wirekv/store/internal/state"
)

// minDataSegments is what the index and a shrinking limit must leave.
const minDataSegments = 16

// SetMemory changes the memory limit, evicting what no longer fits. The limit
// can go down to about a sixteenth of the one that the store was made with, and
// up to 64 times; the error gives the range. Release the caller's session first.
func (st *Store) SetMemory(limit int64) error {
	layout := st.file.Layout
	if least, most := layout.Range(); (limit < least || limit > most) && limit != st.file.Header().Memory {
		return fmt.Errorf("this store can have %d to %d MB; restart it to go beyond that", (least+1<<20-1)>>20, most>>20)
	}
	c := st.cleaner
	c.mu.Lock()
	defer c.mu.Unlock()

	_, overhead, err := planLower(st.opts, layout, st.file.Header().Design)
	if err != nil {
		return err
	}
	target := segment.ID(layout.Segments(limit - overhead))
	first, end := st.dram.Bounds()
	if target > end {
		if err := st.file.Resize(int(target)); err != nil {
			return err
		}
		st.dram.Annex(first, target, func() {
			st.file.Update(func(h *state.Header) { h.Segments = uint32(target) })
		})
	}
	if target < end && st.tiered() {
		c.curbIndex(target)
	}
	for ; end > target && err == nil; end-- {
		err = c.dropLast()
	}
	if err == nil {
		st.file.Update(func(h *state.Header) { h.Memory = limit })
	}
	return errors.Join(err, st.file.Resize(int(st.file.Header().Segments)))
}

// curbIndex brings the index down to the share that it may have of an arena of
// so many segments. Emptying DRAM would not: items that move down keep their slots.
func (c *cleaner) curbIndex(end segment.ID) {
	st, layout := c.st, c.st.file.Layout
	share := max(min(end*3/4, end-minDataSegments), segment.ID(layout.MinIndexSegments()))
	rows := layout.Rows(int(share))
	for {
		if !st.index.Crowds(rows) {
			c.shrinkIndex(rows)
		}
		if first, _ := st.dram.Bounds(); first <= share || st.opts.NoEvict || !c.shed() {
			return
		}
	}
}

// shed does a step towards evicting from the last tier, and reports whether it
// could.
func (c *cleaner) shed() bool {
	lower := c.t.lower
	if lower != nil {
		lower.cleaner.mu.Lock()
		ok := lower.cleaner.shed()
		if lower.cleaner.mu.Unlock(); ok || lower.cleaner.drain(true) {
			return true
		}
	}
	v := c.survey()
	if victim := c.victim(v); victim != segment.None {
		return c.evict(victim, v.Segments)
	}
	return c.survivors != nil && c.survivors.flush(false)
}

// dropLast takes the last segment out of the arena.
func (c *cleaner) dropLast() error {
	st := c.st
	first, end := st.dram.Bounds()
	if first > end/3 {
		c.shrinkIndex(st.index.Fitting())
		first, _ = st.dram.Bounds()
	}
	if end-first <= minDataSegments || !c.vacate(end-1) {
		return errors.New("the items do not fit into less memory, and may not be evicted")
	}
	st.file.Update(func(h *state.Header) { h.Segments-- })
	st.dram.Cede(end - 1)
	return nil
}

// vacate empties a segment and keeps it so, for Cede.
func (c *cleaner) vacate(id segment.ID) bool {
	dram := c.st.dram
	dram.Fence(id)
	ok := c.free(cleanerReserve + 1)
	for ok && dram.Queue(id) != segment.Free {
		if dram.Queue(id) > segment.Cold { // it is on its way down
			c.t.lower.cleaner.drain(true)
		} else {
			ok = c.compact(id)
		}
	}
	if !ok {
		dram.Fence(segment.None)
	}
	return ok
}

func (st *Store) indexMayGrow() bool {
	first, end := st.dram.Bounds()
	return first < end*3/4 && end-first > minDataSegments && st.file.Layout.Rows(int(first)) < st.file.Layout.Rows(int(end))
}

// growIndex gives the index one more segment, if it may have one.
func (c *cleaner) growIndex() bool {
	st, layout := c.st, c.st.file.Layout
	first, _ := st.dram.Bounds()
	if !st.indexMayGrow() || !c.vacate(first) {
		return false
	}
	clear(st.dram.Cede(first))
	st.file.Update(func(h *state.Header) { h.IndexSegments++ })
	crash.At(crash.IndexExtended)
	st.index.Extend(layout.Rows(int(first) + 1))
	return true
}

// makeSlot returns true when a writer that found no slot for a hash should try
// again. The caller must not be pinned.
func (c *cleaner) makeSlot(hash uint64) bool {
	st := c.st
	rows := st.index.Rows()
	c.mu.Lock()
	defer c.mu.Unlock()
	for st.index.Rows() == rows && c.growIndex() {
	}
	shard := st.index.ShardOf(hash)
	c.s.pin()
	defer c.s.Release()
	shard.Lock()
	_, ok := shard.Reserve(hash)
	rivals := shard.Rivals(make([]index.Slot, 0, 16), hash)
	shard.Unlock()
	if ok || st.index.Rows() != rows {
		return true
	}
	if st.opts.NoEvict {
		return false
	}
	// A rival stays if a transaction has its claim, which many keys share.
	for _, rival := range rivals {
		hit := index.Hit{Slot: rival, Shard: shard}
		c.s.fetchAll([]index.Hit{hit})
		r := c.s.recordAt(hit)
		if r == nil || !rival.Describes(st.keyOf(r).hash) {
			st.dropDamaged(shard, rival)
			return true
		}
		if c.expel(&candidate{Record: r, hash: st.keyOf(r).hash, place: rival}, false) {
			return true
		}
	}
	return false
}

// fitIndex gives memory back to the records when the index has become much too
// large for them, as when small items have made way for large ones.
func (c *cleaner) fitIndex() {
	st := c.st
	if first, _ := st.dram.Bounds(); int(first) == st.file.Layout.MinIndexSegments() {
		return
	}
	if rows := st.index.Fitting(); rows < st.index.Rows()/2 {
		c.shrinkIndex(rows)
	}
}

func (c *cleaner) shrinkIndex(rows int) {
	st, layout := c.st, c.st.file.Layout
	segments := max(layout.IndexSegments(rows), layout.MinIndexSegments())
	first, end := st.dram.Bounds()
	if segments >= int(first) || !st.index.Shrink(layout.Rows(segments)) {
		return
	}
	st.dram.Annex(segment.ID(segments), end, func() {
		st.file.Update(func(h *state.Header) { h.IndexSegments = uint32(segments) })
	})
}
