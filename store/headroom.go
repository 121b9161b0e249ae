package store

import (
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// A store that may not evict refuses growth while it still has a tenth to spare, which
// the cleaner needs to make progress. Commands that must work on a full store may
// use less than half of that margin.

// marginShare is how many fifths of the tenth a write may take.
type marginShare int64

const (
	forGrowth   marginShare = iota
	forDeadline             // a record grows by 8 bytes, and there may be millions
	forRemoval              // a record may grow while its collection shrinks
)

// usable returns how many of so many segments can be full of records.
func (t *tier) usable(st *Store, segments int) int64 {
	open := cleanerReserve + 3 + min(len(st.heads), int(st.sessions.Load()))
	if t.id != index.DRAM {
		open = lowerReserve + 6
	}
	return int64(segments-open) * int64(t.log.Size())
}

// capacity returns how many live bytes the cleaner can always find room for.
func (t *tier) capacity(st *Store) int64 {
	first, end := t.log.Bounds()
	return t.usable(st, int(end-first)) * 9 / 10
}

// capacity is the sum for the tiers that have not failed.
func (st *Store) capacity() (total int64) {
	for t := range st.eachTier {
		if t.accepts() || t.fullAt.Load() != 0 {
			total += t.capacity(st)
		}
	}
	return total
}

// survey looks at a tier's log, and notes its headroom. Writers go on meanwhile, for any time if
// the caller loses its core. So what they are allowed is counted from what they had before.
func (st *Store) survey(t *tier) segment.Survey {
	var admitted int64
	if t.id == index.DRAM {
		admitted = st.admitted.Load()
	}
	v := t.log.Survey(st.steadyNow())
	if at := t.fullAt.Load(); v.Live+int64(t.log.Size()) <= at && t.fullAt.CompareAndSwap(at, 0) {
		t.refusing.Store(0)
	}
	usable := t.usable(st, v.Segments)
	t.headroom.Store(usable*9/10 - v.Live + admitted)
	t.margin.Store(max(usable/10-v.Waste, 0))
	var total, margin int64
	for t := range st.eachTier {
		if t.accepts() {
			total, margin = total+t.headroom.Load(), margin+t.margin.Load()
		}
	}
	st.allowed.Store(total - st.incoming.Load())
	st.margin.Store(margin)
	return v
}

func (st *Store) takeHeadroom(size int64, share marginShare) bool {
	for {
		admitted := st.admitted.Load()
		if admitted+size > st.allowed.Load()+st.margin.Load()/5*int64(share) {
			return false
		}
		if st.admitted.CompareAndSwap(admitted, admitted+size) {
			return true
		}
	}
}

// canSpareSegment reports whether the index may take one before it must. That is not to come out of the margin.
func (st *Store) canSpareSegment() bool {
	return !st.opts.NoEvict || st.allowed.Load()-st.admitted.Load() >= int64(st.dram.Size())
}

// recountHeadroom returns a cleaner whose garbage may add to it, unless collection has had so
// many steps that every segment could have had its turn.
func (st *Store) recountHeadroom(steps int) (due *cleaner) {
	segments := 0
	for t := range st.eachTier {
		v := st.survey(t)
		segments += v.Segments
		if t.cleaner.hasGarbage(v) {
			due = t.cleaner
		}
	}
	if steps > 2*segments {
		return nil
	}
	return due
}

// admit returns OK if a store that may not evict can grow by size bytes. It may let go
// of the pin for a while, and then takes value out of the store's memory first.
func (s *Session) admit(value *[]byte, size int, share marginShare) Status {
	st := s.st
	// Beside the bytes that it is asked for, a record has a header and a slot.
	need := int64(size) + 64
	for steps := 0; !st.takeHeadroom(need, share); steps++ {
		due := st.recountHeadroom(steps)
		switch {
		case st.takeHeadroom(need, share):
			return OK
		case due == nil:
			return NoMemory
		case !s.mayWorkLong():
			return TooLong
		case s.canceled():
			return Canceled
		}
		s.copyOut(value)
		s.unpin()
		worked := due.collectGarbage()
		s.pin()
		if !worked {
			return NoMemory
		}
	}
	return OK
}

// admit is Session.admit for a commit, which reserve has told what it replaces.
func (tx *Tx) admit(p plan) Status {
	growth := p.size - p.intent - p.dropped
	for i := range tx.writes {
		growth -= tx.writes[i].old.size
	}
	share := forGrowth
	switch {
	case growth <= 0:
		return OK
	case tx.exempt && p.edits:
		share = forRemoval
	case tx.exempt:
		share = forDeadline
	}
	return tx.s.admit(new([]byte), growth, share)
}
