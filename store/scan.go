package store

import (
	"time"

	"github.com/wirekv/wirekv/store/internal/index"
)

// Entry describes an item to a Scan. It lasts for one call of visit.
type Entry struct {
	Key []byte
	// Item has no Value.
	Item
	// Size is about the bytes that the item takes.
	Size int
	// Idle is as from Session.Idle.
	Idle time.Duration
}

// Scan visits a slice of the items of database 0, a few hundred at most, and returns the
// cursor for the next. A scan starts with cursor 0 and ends when that returns.
// An item that exists throughout is visited exactly once. visit must not call
// the session.
func (s *Session) Scan(cursor uint64, visit func(*Entry)) (next uint64) {
	s.enter()
	return s.scan(s.st.databases.Load().Keyspace[0], cursor, 256, visit)
}

func (s *Session) scan(keyspace uint8, cursor uint64, want int, visit func(*Entry)) (next uint64) {
	st, e := s.st, &s.entry
	if s.hits, next = st.index.Slice(cursor, want, s.hits[:0]); !s.fetchAll(s.hits) {
		return cursor
	}
	for i, hit := range s.hits {
		st.prefetch(s.hits[min(i+8, len(s.hits)-1)].Slot, 64)
		r := s.recordAt(hit)
		if s.liveness(r) != OK || r.Kind().IsPart() || r.Keyspace() != keyspace {
			continue
		}
		e.fill(r, hit.Slot.Fetched())
		e.Key, e.Value, e.Size = r.Key(), nil, weight(r, 0)
		e.Idle = st.reads.idle(st.keyOf(r).hash, r, s.time())
		visit(e)
	}
	return next
}

// A DeadlineSample describes some of a database's keys.
type DeadlineSample struct {
	Keys, Expiring int64
	// MeanRemaining is the mean time that the expiring ones have left.
	MeanRemaining time.Duration
}

// SampleDeadlines looks at a few thousand records, which in a small store is all
// of them. It passes over those in lower tiers, and so never waits for a device.
func (st *Store) SampleDeadlines() (samples [Databases]DeadlineSample) {
	const size = 4096
	s := st.newSession()
	defer s.Close()
	s.pin()
	// The index is in the order of a seeded hash, so its front is a fair sample.
	for cursor, more := uint64(0), true; more; more = cursor != 0 && len(s.hits) < size {
		s.hits, cursor = st.index.Slice(cursor, size, s.hits)
	}
	var byKeyspace [Databases]DeadlineSample
	for _, hit := range s.hits {
		if hit.Slot.Tier() != index.DRAM {
			continue
		}
		r := st.record(hit.Slot)
		if s.liveness(r) != OK || r.Kind().IsPart() {
			continue
		}
		sample := &byKeyspace[r.Keyspace()]
		sample.Keys++
		if d := Deadline(r.Header().Deadline); d != Never {
			sample.Expiring++
			sample.MeanRemaining += (s.Remaining(d) - sample.MeanRemaining) / time.Duration(sample.Expiring)
		}
	}
	for db, keyspace := range st.databases.Load().Keyspace {
		samples[db] = byKeyspace[keyspace]
	}
	return samples
}
