package store

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/store/internal/device"
	"github.com/wirekv/wirekv/store/internal/index"
)

// A worker must not wait for a device, so its session answers Pending instead:
//
//	status := s.Get(k, &it)       // Pending
//	f := s.Park(wake, nil)        // the reads start; serve others
//	...                           // wake is called
//	s.Resume(f)
//	status = s.Get(k, &it)        // OK, or Pending again if the item has moved
//
// The call that is run again starts from the index, and uses a fetched record
// only if the slot still leads to it. So parking costs no consistency.

// NeverWait makes the session's calls return Pending, with nothing changed, where
// they would wait for flash, or for a lower tier to make room. Scan then returns
// its cursor and Idle zero; [Session.Pending] tells.
func (s *Session) NeverWait() { s.neverWait = true }

// Pending reports whether the last call has to be parked.
func (s *Session) Pending() bool { return s.pending }

// A Fetch is what one parked request waits for, and has had read so far. If the
// request is gone, just drop it.
type Fetch struct {
	group  device.Group
	staged map[uint64]*staged // by the slot's Key
	wanted []*staged          // not read yet
	reads  []*device.Read
	round  int // how often it has been parked
	// txRounds is how many of those were for the transaction now being tried.
	txRounds int

	forRoom bool
	await   bool // room is only waiting for readers
	hasRoom atomic.Bool
}

// staged is a record of a lower tier that a request needs.
type staged struct {
	device.Read
	hit         index.Hit
	space       space // of the key that it may have
	used, noted int   // rounds
	ready       bool
}

const (
	maxAhead   = 256
	manyStaged = 512 // a Fetch that has had more is not used again
)

// spares are Fetch and staged values for reuse. They are shared, and the garbage
// collector's to take: were each session to keep what its worst burst needed,
// that would add up to many times the margin of the memory limit.
type spares struct{ fetches, staged sync.Pool }

// Park starts what the call that has just returned Pending waits for, and the
// reads for the keys that the same client will ask for next. wake is called once
// when that is done or has failed: from any goroutine, perhaps before Park
// returns. After a Resume, Park also serves to keep the records of those keys.
func (s *Session) Park(wake func(), ahead []Key) *Fetch {
	s.enter()
	f := s.fetching()
	if f.forRoom {
		s.fetch = nil
		s.st.writers.add(f, wake, s.st)
		return f
	}
	for _, k := range ahead {
		if len(f.wanted) >= maxAhead {
			break
		}
		s.find(s.st.resolve(k))
	}
	s.dropDoomed()
	// What the last two tries did not look at belongs to finished commands.
	for key, g := range f.staged {
		if f.round-g.used > 1 {
			delete(f.staged, key)
			s.spare(g)
		}
	}
	s.fetch = nil
	s.start(f, wake)
	return f
}

// Resume reports whether f is done. If so, the calls until the next Release or
// Resume can use its records, and f is the session's again.
func (s *Session) Resume(f *Fetch) bool {
	if f.forRoom && !f.hasRoom.Load() || !f.group.Done() {
		return false
	}
	s.endFetch()
	s.enter()
	s.fetch = f
	if !f.forRoom {
		s.absorb(f)
	}
	f.forRoom, f.await = false, false
	return true
}

func (s *Session) fetching() *Fetch {
	if s.fetch != nil {
		return s.fetch
	}
	if s.fetch, _ = s.st.spares.fetches.Get().(*Fetch); s.fetch == nil {
		s.fetch = &Fetch{staged: map[uint64]*staged{}}
	}
	return s.fetch
}

func (s *Session) start(f *Fetch, wake func()) {
	f.round++
	if len(f.wanted) == 0 {
		wake()
		return
	}
	f.reads = f.reads[:0]
	for _, g := range f.wanted {
		f.reads = append(f.reads, &g.Read)
	}
	t := s.st.tiers[index.Flash]
	t.counts.reads.Add(uint64(len(f.reads)))
	t.flash.Start(&f.group, f.reads, wake)
}

// absorb takes in the reads that start began.
func (s *Session) absorb(f *Fetch) {
	for _, g := range f.wanted {
		if g.ready, g.used = g.Err == nil, f.round; !g.ready {
			s.st.dropUnreadable(g)
			if f.staged[g.hit.Slot.Key()] == g {
				delete(f.staged, g.hit.Slot.Key())
			}
		}
	}
	clear(f.wanted)
	clear(f.reads)
	f.wanted = f.wanted[:0]
}

// firstUse reports whether a staged record's read has yet to be counted.
func (f *Fetch) firstUse(slot index.Slot) bool {
	if f == nil {
		return true
	}
	g := f.staged[slot.Key()]
	if g != nil && g.noted != 0 && f.round+1-g.noted < 16 {
		return false
	}
	if g != nil {
		g.noted = f.round + 1
	}
	return true
}

func (s *Session) endFetch() {
	f := s.fetch
	if f == nil {
		return
	}
	s.fetch = nil
	if len(f.staged) > manyStaged {
		return
	}
	for _, g := range f.staged {
		s.spare(g)
	}
	clear(f.staged)
	clear(f.wanted)
	f.wanted, f.round, f.txRounds, f.forRoom, f.await = f.wanted[:0], 0, 0, false, false
	s.st.spares.fetches.Put(f)
}

func (s *Session) spare(g *staged) {
	if g.ready && len(g.Record) <= device.Page {
		s.st.spares.staged.Put(g)
	}
}

// writers are the requests that are parked until a lower tier has made room in
// DRAM. This is how a slow device slows writers down.
type writers struct {
	mu     sync.Mutex
	parked []parkedWriter
	// hopeless is set while the cleaner can make no room. Writers then fail.
	hopeless atomic.Bool
}

type parkedWriter struct {
	f    *Fetch
	wake func()
}

func (w *writers) add(f *Fetch, wake func(), st *Store) {
	f.hasRoom.Store(false)
	w.mu.Lock()
	w.parked = append(w.parked, parkedWriter{f, wake})
	first := len(w.parked) == 1
	w.mu.Unlock()
	if f.await && first {
		time.AfterFunc(200*time.Microsecond, w.wake)
	}
	st.tiers[index.DRAM].nudge() // it wakes them when it has nothing left to do
}

func (w *writers) wake() {
	w.mu.Lock()
	parked := w.parked
	w.parked = nil
	w.mu.Unlock()
	for _, p := range parked {
		p.f.hasRoom.Store(true)
		p.wake()
	}
}

// mustPark reports whether a writer that lacks room has to be parked.
func (s *Session) mustPark(await bool) bool {
	if !s.neverWait || s.finishing || !s.st.tiered() || s.st.writers.hopeless.Load() || s.st.opts.manual {
		return false
	}
	f := s.fetching()
	f.forRoom, f.await, s.pending = true, await, true
	return true
}

// lacksRoom is mustPark for a write of many records, which cannot stop halfway.
func (s *Session) lacksRoom(size int) bool {
	st := s.st
	if !st.tiered() || !s.neverWait {
		return false
	}
	first, end := st.dram.Bounds()
	need := min(1+size/st.dram.Size(), st.cleaner.spare(int(end-first)))
	return st.dram.FreeCount() < cleanerReserve+need && s.mustPark(false)
}
