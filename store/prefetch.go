package store

import (
	"github.com/wirekv/wirekv/internal/sys/cpucache"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
)

// A prefetcher is what Prefetch has learnt from the last requests, and found for the next.
type prefetcher struct {
	recordSize int
	wrote      bool
	hints      [hintCount]prefetchHint
}

// A prefetchHint is where Prefetch saw a key's slot, which spares find the search.
type prefetchHint struct {
	index.Hint
	batch uint64 // the pin under which it is good
}

const hintCount = 512

func hintIndex(hash uint64) uint64 { return hash >> 8 % hintCount }

// Prefetch loads what the keys' operations will need into the CPU's caches. A
// lookup is a chain of two or three cache misses; taken a step at a time for a
// whole batch, the misses overlap. It is best with 16 to 64 keys.
func (s *Session) Prefetch(keys []Key) {
	s.enter()
	for len(keys) > 0 {
		n := min(len(keys), index.BatchSize)
		s.prefetch(keys[:n])
		keys = keys[n:]
	}
	s.prefetcher.wrote = false
}

func (s *Session) prefetch(keys []Key) {
	st, size := s.st, min(s.prefetcher.recordSize, 512)
	var hashes [index.BatchSize]uint64
	var hints [index.BatchSize]index.Hint
	var records [index.BatchSize]*byte
	for i := range keys {
		hashes[i] = keys[i].hash
	}
	st.index.FindHints(hashes[:len(keys)], hints[:])

	n := 0
	for i, hash := range hashes[:len(keys)] {
		if slot := hints[i].Entry(hash).Slot; slot.Tier() == index.DRAM {
			s.prefetcher.hints[hintIndex(hash)] = prefetchHint{hints[i], s.batch}
			records[n] = st.dram.Address(slot.Location())
			n++
		} else {
			st.prefetch(slot, size)
		}
	}
	cpucache.LoadEach(records[:n], size)
	if s.prefetcher.wrote {
		for _, hash := range hashes[:len(keys)] {
			st.index.PrefetchLock(hash)
		}
	}
}

// prefetch starts loading one record, if it is in a memory.
func (st *Store) prefetch(slot index.Slot, size int) {
	if slot.Tier() == index.DRAM {
		cpucache.PrefetchBytes(st.dram.Address(slot.Location()), size)
	} else if t := st.tiers[slot.Tier()]; t != nil && t.pmem != nil {
		t.pmem.Prefetch(t.log.Offset(slot.Location()), size)
	}
}

// Prefetch starts loading some pages, of about size bytes, into the CPU's caches.
func (o *Object) Prefetch(series int, pages []uint32, size int) {
	s, keys := o.tx.s, o.tx.keys[:0]
	for _, n := range pages {
		role := uint8(series)
		if id := partID(role, n); o.holds(role, n) && o.pages.Get(id) == nil && o.seen.Get(id) == nil {
			keys = append(keys, Key{hash: o.partKey(role, n).hash})
		}
	}
	learnt, wrote := s.prefetcher.recordSize, s.prefetcher.wrote
	s.prefetcher.recordSize = record.MinSize + partPrefix + len(o.key.Name()) + size
	s.ensurePinned()
	s.Prefetch(keys)
	o.tx.leave()
	s.prefetcher.recordSize, s.prefetcher.wrote, o.tx.keys = learnt, wrote, keys
}
