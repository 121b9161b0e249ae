package store

import "time"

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
