package store

import (
	"sync"

	"github.com/wirekv/wirekv/store/internal/state"
)

// Sessions take CAS values in blocks, so that writers share no counter. The
// header holds a ceiling well above them, at which the next process starts.
const (
	casBlock = 1 << 10
	casLease = 1 << 26
)

type casSource struct {
	mu            sync.Mutex
	file          *state.File
	first         uint64 // of this process
	next, ceiling uint64
}

func (c *casSource) start(file *state.File) {
	c.file = file
	c.first = max(file.Header().CASCeiling, 1)
	c.next = c.first
}

func (c *casSource) block() (next, end uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.next+casBlock > c.ceiling {
		c.ceiling = c.next + casLease
		c.file.Update(func(h *state.Header) { h.CASCeiling = c.ceiling })
	}
	c.next += casBlock
	return c.next - casBlock, c.next
}

// newCAS returns a value that was never given out. It is above the one that it
// replaces, unless a client chose that one: meta's invalidation orders them.
func (s *Session) newCAS(replaced uint64) uint64 {
	if s.casNext == s.casEnd || replaced >= s.casNext {
		s.casNext, s.casEnd = s.st.cas.block()
	}
	s.casNext++
	return s.casNext - 1
}
