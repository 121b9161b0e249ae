package store

import (
	"math/bits"
	"sync"
	"sync/atomic"
)

// A transaction claims each key that it touches, by one of a few hundred locks.
// Other writers and the cleaner look at the claim under the shard's lock, and a
// transaction's first read of a key takes that lock too, so no change slips in.
// Readers go on seeing the old values, and wait only while a transaction is
// publishing several keys.
const claimCount = 256

type claims struct {
	publishing atomic.Int32 // transactions whose claims keep readers out
	_          [60]byte
	locks      [claimCount]claim
}

type claim struct {
	sync.Mutex
	state atomic.Uint32
	_     [52]byte
}

const (
	unclaimed = iota
	claimedForWriters
	claimedForAll
)

func claimOf(hash uint64) int { return int(hash % claimCount) }

func (c *claims) held(hash uint64) bool { return c.locks[claimOf(hash)].state.Load() != unclaimed }

// claimSet is a set of claims.
type claimSet [claimCount / 64]uint64

var everyClaim = claimSet{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)}

func (set *claimSet) add(i int) { set[i/64] |= 1 << (i % 64) }

func (set *claimSet) has(i int) bool { return set[i/64]>>(i%64)&1 != 0 }

// all yields the claims in ascending order.
func (set *claimSet) all(yield func(int) bool) {
	for i, word := range set {
		for ; word != 0; word &= word - 1 {
			if !yield(i*64 + bits.TrailingZeros64(word)) {
				return
			}
		}
	}
}

// acquire waits for a set. Taking them in order rules out a deadlock. The caller
// must not be pinned, since the holder may be waiting for memory.
func (c *claims) acquire(set *claimSet) {
	for i := range set.all {
		c.locks[i].Lock()
		c.locks[i].state.Store(claimedForWriters)
	}
}

func (c *claims) try(i int) bool {
	if !c.locks[i].TryLock() {
		return false
	}
	c.locks[i].state.Store(claimedForWriters)
	return true
}

func (c *claims) release(set *claimSet) {
	for i := range set.all {
		c.locks[i].state.Store(unclaimed)
		c.locks[i].Unlock()
	}
}

// barred reports whether a transaction keeps this session from writing k.
func (s *Session) barred(k Key) bool { return s.st.claims.held(k.hash) && !k.isPart() && !s.claiming }

// awaitClaim waits until k's claim has been free. The session must be unpinned.
func (s *Session) awaitClaim(k Key) {
	c := &s.st.claims.locks[claimOf(k.hash)]
	c.Lock()
	s.timed = false
	c.Unlock()
}

// settled returns k, resolved, once no transaction is halfway through
// publishing it.
func (s *Session) settled(k Key) Key {
	if s.st.claims.publishing.Load() != 0 || s.st.moved(k) {
		return s.settle(k)
	}
	return k
}

func (s *Session) settle(k Key) Key {
	if s.st.claims.locks[claimOf(k.hash)].state.Load() == claimedForAll {
		s.unpin()
		s.awaitClaim(k)
		s.pin()
	}
	return s.st.resolve(k)
}
