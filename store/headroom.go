package store

import "github.com/wirekv/wirekv/store/internal/segment"

// A store that may not evict refuses growth while it still has a tenth to spare.
// The cleaner needs that to make progress, and a transaction that has begun to
// publish must never run out.

// capacity returns how many live bytes the cleaner can always find room for.
func (st *Store) capacity(v segment.Survey) int64 {
	open := cleanerReserve + 3 + min(len(st.heads), int(st.sessions.Load()))
	return int64(v.Segments-open) * int64(st.dram.Size()) * 9 / 10
}

func (st *Store) noteHeadroom(v segment.Survey) { st.headroom.Store(st.capacity(v) - v.Live) }

// admit reports whether the store may grow by size bytes. It may unpin the
// session, and then takes value out of the store's memory first.
func (s *Session) admit(value *[]byte, size int) bool {
	st, need := s.st, int64(size)+64
	if st.headroom.Add(-need) >= 0 {
		return true
	}
	s.leave(value)
	defer s.pin()
	c := st.cleaner
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		v := c.survey()
		if st.headroom.Load() >= need {
			st.headroom.Add(-need)
			return true
		}
		if v.Due == segment.None {
			return false
		}
		c.sweep(v.Due)
	}
}
