package index

import (
	"sync/atomic"

	"github.com/wirekv/wirekv/internal/sys/cpucache"
	"github.com/wirekv/wirekv/store/internal/crash"
)

// Rows returns how many rows are backed by memory.
func (x *Index) Rows() int { return int(x.rows.Load()) }

// Wanted returns how many rows the fullest shard would like.
func (x *Index) Wanted() int { return int(x.wanted.Load()) }

// Extend announces that there are more rows, all zero. Each shard spreads over
// them when it next feels crowded.
func (x *Index) Extend(rows int) { x.rows.Store(int64(rows)) }

// Crowded reports whether the index as a whole is so full that inserts will soon
// fail.
func (x *Index) Crowded() bool { return x.Crowds(x.Rows()) }

// Crowds reports whether it would be with so many rows.
func (x *Index) Crowds(rows int) bool {
	return x.Slots() > int64(rows)*int64(x.shards)*bucketSlots*88/100
}

// Fitting returns the number of rows that would suit today's slots.
func (x *Index) Fitting() int {
	perShard := int(x.Slots() / int64(x.shards))
	return max(min(x.roomyRows, perShard*3/bucketSlots), perShard*3/2/bucketSlots) + 1
}

// Shrink moves every shard into the first rows, and reports whether all fit.
// If so, the other rows are free once today's readers have left.
func (x *Index) Shrink(rows int) bool {
	before := x.rows.Swap(int64(rows))
	x.wanted.Store(0)
	for i := range x.Shards() {
		s := x.Shard(i)
		s.Lock()
		fits := int(s.shape()&rowsMask) <= rows || s.spread(rows)
		s.Unlock()
		if !fits {
			x.rows.Store(before)
			return false
		}
	}
	return true
}

// grown returns the next size. Steps of a sixth keep a large index between 72%
// and 88% full, so that a slot costs 9 to 11 bytes.
func (x *Index) grown(rows int) int {
	if rows < x.roomyRows {
		return min(2*rows, x.roomyRows+x.roomyRows/6)
	}
	return min(rows+rows/6+1, MaxRows)
}

func (x *Index) want(rows int) {
	if rows > x.Wanted() {
		x.wanted.Store(int64(rows))
		x.crowded()
	}
}

func (s Shard) growIfCrowded() {
	rows := int(s.shape() & rowsMask)
	limit := rows * bucketSlots * 88 / 100
	if rows < s.x.roomyRows {
		limit = rows * bucketSlots / 2
	}
	if int(s.header().slots.Load()) < limit || rows == MaxRows {
		return
	}
	if have := s.x.Rows(); have >= s.x.grown(rows) {
		s.spread(have)
	} else {
		s.x.want(s.x.grown(rows))
	}
}

// spread rebuilds the shard with another number of rows, if its slots fit.
func (s Shard) spread(rows int) bool {
	s.x.journalMu.Lock()
	defer s.x.journalMu.Unlock()
	old := s.column(s.shape())
	slots, lost := s.x.fillJournal(old, rows, false)
	if lost > 0 {
		return false
	}
	s.header().slots.Store(slots)
	s.applyJournal(rows, int(old.rows))
	return true
}

// fillJournal builds a column of so many rows in the journal, from the slots of
// another. With dedupe, a slot that is there twice is taken once.
func (x *Index) fillJournal(from column, rows int, dedupe bool) (slots, lost int32) {
	to := column{x.journal, 1, uint64(rows)}
	clear(x.journal[:rows])
	move := func(from, to *atomic.Uint64) { to.Store(from.Swap(0)) }
	for i := range from.rows {
		cpucache.Prefetch(from.row(min(i+8, from.rows-1)))
		b := from.row(i)
		for j := range b {
			slot := Slot(b[j].Load())
			fp := slot.fingerprint()
			if slot.free() || dedupe && (to.first(fp).find(fp, slot.Same).Found() || to.second(fp).find(fp, slot.Same).Found()) {
				continue
			}
			if word := to.vacancy(fp, move); word != nil {
				word.Store(uint64(slot))
				slots++
			} else {
				lost++
			}
		}
	}
	return slots, lost
}

// applyJournal copies the journal over the shard, which had oldRows. Readers
// use the journal meanwhile, and so does the next process if this one dies.
func (s Shard) applyJournal(rows, oldRows int) {
	s.x.journalWord.Store(checked(journalSalt, s.i<<16|uint64(rows)))
	crash.At(crash.JournalFilled)
	s.moved(uint64(rows) | inJournal)

	// Plain copies are safe beside the readers that are still in the column:
	// Go moves aligned words whole, and any slot there, old or new, is current.
	c := s.column(uint64(rows))
	for i := range max(rows, oldRows) {
		if i < rows {
			copy(c.row(uint64(i))[:], s.x.journal[i][:])
		} else {
			clear(c.row(uint64(i))[:])
		}
		if i == rows/2 {
			crash.At(crash.JournalHalfway)
		}
	}
	s.storeRows(rows, 0)
	s.moved(uint64(rows))
	s.x.journalWord.Store(0)
}
