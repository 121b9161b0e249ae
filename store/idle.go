package store

import (
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/store/internal/record"
)

// readTimes remembers when keys were last read. A slot has no room for that, so
// this is a small table in which a key may push another out. It sees an item's
// first few reads, and all of them once somebody has asked for an idle time.
type readTimes struct {
	exact atomic.Bool
	table [1 << 14]atomic.Uint64 // the hash's top half, and the time in seconds
}

func (t *readTimes) note(hash uint64, now instant) {
	entry, v := &t.table[hash%uint64(len(t.table))], hash>>32<<32|uint64(now.seconds())
	if entry.Load() != v {
		entry.Store(v)
	}
}

func (t *readTimes) idle(hash uint64, r record.Record, now instant) time.Duration {
	if !t.exact.Load() {
		t.exact.Store(true)
	}
	// Another session's clock may be a moment ahead of this one's.
	const slack = 60
	seconds := r.Age(now.seconds() + slack)
	if v := t.table[hash%uint64(len(t.table))].Load(); v>>32 == hash>>32 {
		seconds = min(seconds, now.seconds()+slack-uint32(v))
	}
	return time.Duration(max(seconds, slack)-slack) * time.Second
}

// Idle returns the whole seconds since the key's item was last written or read,
// or zero if there is none. In a large cache a read may have been forgotten, and
// the answer is then the time since the write.
func (s *Session) Idle(k Key) time.Duration {
	s.enter()
	k = s.st.resolve(k)
	_, r, _ := s.lookup(k)
	if s.liveness(r) != OK {
		return 0
	}
	return s.st.reads.idle(k.hash, r, s.time())
}
