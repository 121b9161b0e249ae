package store

import (
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// A store that may not evict refuses growth while it still has a tenth to spare.
// The cleaner needs that to make progress, and a transaction that has begun to
// publish must never run out.

// capacity returns how many live bytes the cleaner can always find room for.
func (c *cleaner) capacity(v segment.Survey) int64 {
	open := cleanerReserve + 3 + min(len(c.st.heads), int(c.st.sessions.Load()))
	if c.t.id != index.DRAM {
		open = lowerReserve + 6
	}
	return int64(v.Segments-open) * int64(c.log.Size()) * 9 / 10
}

func (c *cleaner) noteHeadroom(v segment.Survey) {
	c.t.headroom.Store(c.capacity(v) - v.Live)
	var total int64
	for t := range c.st.eachTier {
		if t.accepts() {
			total += t.headroom.Load()
		}
	}
	c.st.headroom.Store(total)
}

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
	for t := c.t.lower; t != nil; t = t.lower {
		t.cleaner.noteHeadroom(t.log.Survey(0))
	}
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
