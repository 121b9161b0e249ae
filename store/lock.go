package store

import (
	"sync"
	"sync/atomic"

	"github.com/wirekv/wirekv/store/internal/eventcount"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/keylock"
)

// A transaction locks each key that it touches, and no other. Writers and the cleaner
// look at the key's lock under the shard's, and a transaction's first read of a key
// takes that too, so no change slips in. Readers go on seeing the old values, and wait
// only while a transaction is publishing their key.

// A gate orders transactions against flushes, swaps and snapshots, which concern every
// key. A short transaction is inside it from start to end. A long one only looks in, to
// see that its databases are as it found them, so nobody waits for it until it publishes.
type gate struct {
	// publishers is shared by long transactions that are publishing. Whoever has it
	// alone, and has closed the gate, sees no transaction half done. Store.Flush does
	// without: it just removes what is left of such a transaction too.
	publishers sync.RWMutex
	lanes      [32]struct {
		sync.RWMutex
		_ [40]byte
	}
}

func (g *gate) lane(s *Session) *sync.RWMutex { return &g.lanes[s.number%len(g.lanes)].RWMutex }

// enterGate lets go of the pin if it has to wait: those inside may be waiting for memory.
func (s *Session) enterGate() {
	lane := s.st.gate.lane(s)
	if lane.TryRLock() {
		return
	}
	if s.pinned {
		s.unpin()
		defer s.pin()
	}
	lane.RLock()
}

func (s *Session) leaveGate() { s.st.gate.lane(s).RUnlock() }

// close needs the caller to be unpinned.
func (g *gate) close() {
	for i := range g.lanes {
		g.lanes[i].Lock()
	}
}

func (g *gate) open() {
	for i := range g.lanes {
		g.lanes[i].Unlock()
	}
}

// publishing counts the transactions that keep readers from their keys.
type publishing struct {
	atomic.Int32
	_ [60]byte
}

// A blocker is the run of another transaction that has a key.
type blocker struct {
	ended eventcount.Ticket
	long  bool
}

// blockerOf needs the lock of a shard in which h has a key.
func blockerOf(h *keylock.Holder) blocker { return blocker{h.Ended.Next(), h.Long()} }

// lockedByTx reports whether a transaction keeps this session from writing k, and notes
// which in s.blocker. The shard must be locked.
func (s *Session) lockedByTx(shard index.Shard, k Key) bool {
	h := s.st.locks.Holder(shard.Number(), k.hash)
	if h == nil || k.isPart() || s.run != noRun {
		return false
	}
	s.blocker = blockerOf(h)
	return true
}

// awaitBlocker waits for the end of s.blocker, and returns OK, Pending or Canceled. The
// session must hold no key.
func (s *Session) awaitBlocker() Status {
	b := s.blocker
	s.blocker = blocker{}
	if b.long && s.neverWait {
		return s.parkFor(b.ended, false)
	}
	s.unpin()
	status := s.block(b.ended, nil)
	s.timed = false
	s.begin()
	return status
}

// settled reports whether k can be read as it stands.
func (s *Session) settled(k Key) bool { return s.st.publishing.Load() == 0 && !s.st.moved(k) }

// settle returns k, resolved, once no transaction is halfway through publishing it.
func (s *Session) settle(k Key) (Key, Status) {
	for {
		k = s.st.resolve(k)
		if !s.beingPublished(k) {
			return k, OK
		}
		if status := s.awaitBlocker(); status != OK {
			return k, status
		}
	}
}

func (s *Session) beingPublished(k Key) bool {
	if s.st.publishing.Load() == 0 {
		return false
	}
	shard := s.st.index.ShardOf(k.hash)
	shard.Lock()
	defer shard.Unlock()
	h := s.st.locks.Holder(shard.Number(), k.hash)
	if h == nil || h.Phase() != keylock.Publishing {
		return false
	}
	s.blocker = blockerOf(h)
	return true
}

// mayYetLive reports whether a transaction has a key that has expired. It may have begun
// before that, and give it another deadline.
func (s *Session) mayYetLive(k Key) bool {
	shard := s.st.index.ShardOf(k.hash)
	shard.Lock()
	defer shard.Unlock()
	return s.lockedByTx(shard, k)
}

// holderOf returns the transaction that has a key, or nil.
func (st *Store) holderOf(k Key) *keylock.Holder {
	shard := st.index.ShardOf(k.hash)
	shard.Lock()
	defer shard.Unlock()
	return st.locks.Holder(shard.Number(), k.hash)
}

// beingWritten reports whether a part with some CAS may be one that a transaction has
// written for an item, and that no root names yet.
func (st *Store) beingWritten(item Key, cas uint64) bool {
	h := st.holderOf(item)
	return h != nil && h.Phase() != keylock.Running && cas >= h.FirstCAS.Load()
}

// lock takes a key for the run, or ends the run. It returns with the key's shard locked.
func (tx *Tx) lock(k Key) index.Shard {
	s, shard := tx.s, tx.s.st.index.ShardOf(k.hash)
	for {
		shard.Lock()
		other := s.st.locks.Lock(shard.Number(), k.hash, &tx.holder)
		if other == nil {
			return shard
		}
		b, mayWait := blockerOf(other), tx.holder.MayWaitFor(other)
		shard.Unlock()
		if !mayWait {
			s.blocker = b
			tx.abort(conflict)
		}
		s.unpin()
		tx.check(s.block(b.ended, nil))
		s.pin()
	}
}

// unlock lets go of the run's keys.
func (tx *Tx) unlock() {
	st := tx.s.st
	for _, o := range tx.objects {
		shard := st.index.ShardOf(o.key.hash)
		shard.Lock()
		st.locks.Unlock(shard.Number(), o.key.hash, &tx.holder)
		shard.Unlock()
		if tx.s.run == longRun {
			tx.s.pace(recordWork / 2)
		}
	}
	tx.holder.Enter(keylock.Running)
	tx.holder.Ended.Advance()
}
