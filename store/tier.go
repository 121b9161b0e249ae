package store

import (
	"os"
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/store/internal/device"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// A tier is one memory, with its own queues and its own cleaner. One index
// serves all: a slot says which tier its record is in, and a record moves by
// being copied and having its slot pointed at the copy, if that still leads to
// the original. So a move cannot bring back what was overwritten meanwhile.
//
//	            demote.go: the MOVE queue            the MOVE queue
//	writes ─► DRAM ─────────────────────► pmem ─────────────────► flash ─► evicted
//	           ▲                            │                       │
//	           └────────────────────────────┴───────────────────────┘
//	                      promote.go: what is read twice
type tier struct {
	id           index.Tier
	log          *segment.Log
	upper, lower *tier
	cleaner      *cleaner
	wake         chan struct{}
	headroom     atomic.Int64 // its capacity less its live bytes; for DRAM, plus Store.admitted as it then was
	margin       atomic.Int64 // its room beyond the capacity
	counts       tierCounters

	// Below DRAM.
	file   *os.File
	label  device.Label
	device device.Device
	pmem   *device.PMem
	flash  *device.Flash
	// refusing is until when, in Unix nanoseconds, the tier takes no records,
	// because it has failed or is full and may not evict.
	refusing atomic.Int64
	fullAt   atomic.Int64
	logged   atomic.Int64 // when a failure was last logged
}

var tierNames = [index.Tiers]string{index.DRAM: "dram", index.PMem: "pmem", index.Flash: "flash"}

type tierCounters struct {
	hits, demoted, promoted, reads, readErrors, writeErrors atomic.Uint64
	bytesArrived, bytesWritten                              atomic.Uint64
}

// wakeCleaner wakes the tier's cleaner.
func (t *tier) wakeCleaner() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// accepts reports whether there is such a tier, and it takes records.
func (t *tier) accepts() bool { return t != nil && time.Now().UnixNano() >= t.refusing.Load() }

// refuse makes the tier take nothing for a second. If that is because it is full, with so
// many live bytes, it ends as soon as some have gone.
func (t *tier) refuse(fullAt int64) {
	t.fullAt.Store(fullAt)
	t.refusing.Store(time.Now().Add(time.Second).UnixNano())
}

// failed counts an error of the tier's device, and logs one every ten seconds.
func (st *Store) failed(t *tier, count *atomic.Uint64, effect string, err error) {
	total, now := count.Add(1), time.Now().Unix()
	if last := t.logged.Load(); now-last >= 10 && t.logged.CompareAndSwap(last, now) {
		st.log.Error("a tier's device has failed: "+effect, "tier", tierNames[t.id], "file", t.file.Name(), "cause", err.Error(), "total", total)
	}
}

// eachTier yields the tiers, fastest first.
func (st *Store) eachTier(yield func(*tier) bool) {
	for t := st.tiers[index.DRAM]; t != nil && yield(t); t = t.lower {
	}
}

func (st *Store) lowest() *tier {
	t := st.tiers[index.DRAM]
	for t.lower != nil {
		t = t.lower
	}
	return t
}

// tiered reports whether there is a tier below DRAM.
func (st *Store) tiered() bool { return st.tiers[index.DRAM].lower != nil }

// markDead notes that a slot's record has left the index.
func (st *Store) markDead(slot index.Slot, size int) {
	st.tiers[slot.Tier()].log.MarkDead(slot.Location(), size)
}

// salt returns what tells a slot's record from a later one at the same place.
func (st *Store) salt(slot index.Slot) uint32 {
	log := st.tiers[slot.Tier()].log
	return log.Salt(log.Of(slot.Location()))
}

// scheduleSweep asks for a sweep when a record's deadline has passed.
func (t *tier) scheduleSweep(location uint64, d Deadline, s *Session) {
	if d != Never {
		t.log.ScheduleSweep(t.log.Of(location), d.steady(s.time()))
	}
}
