package store

import (
	"sync/atomic"

	"github.com/wirekv/wirekv/store/internal/segment"
)

// Stats is the state of a store, and what it has done since it was opened or
// its counters were reset.
type Stats struct {
	Items      int64            // some may have expired unnoticed
	Keys       [Databases]int64 // the same, by database
	Bytes      int64            // in the records that are in the index
	Memory     int64            // the limit
	IndexBytes int64

	SegmentSize                                           int64
	FreeSegments, HotSegments, WarmSegments, ColdSegments int64

	// Verifying is set until all that an earlier process left has been scrubbed.
	Verifying bool

	Evictions        uint64 // live items removed for lack of room
	EvictedUnfetched uint64 // those of them that were never read
	Reclaimed        uint64 // expired or flushed items removed
	ExpiredUnfetched uint64 // expired items that were never read
	MovesToWarm      uint64
	MovesToCold      uint64
	MovesWithinWarm  uint64
	SegmentsCleaned  uint64
	DirectReclaims   uint64 // times that a writer had to clean
	Damaged          uint64 // records, slots and headers found damaged; never reset
}

type counters struct {
	evictions, evictedUnfetched, reclaimed, expiredUnfetched atomic.Uint64
	toWarm, toCold, withinWarm                               atomic.Uint64
	segmentsCleaned, directReclaims, damaged                 atomic.Uint64
}

func (c *counters) moved(from, to segment.Queue) {
	switch {
	case to != segment.Warm:
		c.toCold.Add(1)
	case from == segment.Warm:
		c.withinWarm.Add(1)
	default:
		c.toWarm.Add(1)
	}
}

// Stats returns the store's figures. They are not read at one instant.
func (st *Store) Stats() Stats {
	h, v, c, size := st.file.Header(), st.dram.Survey(0), &st.counts, int64(st.dram.Size())
	s := Stats{
		Bytes: v.Live, Memory: h.Memory, IndexBytes: int64(h.IndexSegments) * size,
		SegmentSize: size, FreeSegments: int64(v.Count[segment.Free]), HotSegments: int64(v.Count[segment.Hot]),
		WarmSegments: int64(v.Count[segment.Warm]), ColdSegments: int64(v.Count[segment.Cold]),
		Verifying: st.verifying.Load(),
		Evictions: c.evictions.Load(), EvictedUnfetched: c.evictedUnfetched.Load(),
		Reclaimed: c.reclaimed.Load(), ExpiredUnfetched: c.expiredUnfetched.Load(),
		MovesToWarm: c.toWarm.Load(), MovesToCold: c.toCold.Load(), MovesWithinWarm: c.withinWarm.Load(),
		SegmentsCleaned: c.segmentsCleaned.Load(), DirectReclaims: c.directReclaims.Load(), Damaged: c.damaged.Load(),
	}
	items := st.index.AllItems()
	for db, keyspace := range st.databases.Load().Keyspace {
		s.Keys[db] = items[keyspace]
		s.Items += items[keyspace]
	}
	return s
}

// ResetStats zeroes the counters.
func (st *Store) ResetStats() {
	c := &st.counts
	for _, n := range []*atomic.Uint64{
		&c.evictions, &c.evictedUnfetched, &c.reclaimed, &c.expiredUnfetched,
		&c.toWarm, &c.toCold, &c.withinWarm, &c.segmentsCleaned, &c.directReclaims,
	} {
		n.Store(0)
	}
}
