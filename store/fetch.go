package store

import (
	"errors"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/wirekv/wirekv/store/internal/device"
	"github.com/wirekv/wirekv/store/internal/eventcount"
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

	speculation *charge // while it is parked

	timedOut bool // a read has, and nobody has been told

	// It may wait for an event instead: a free segment, or a key.
	forEvent, forRoom bool
	event             eventcount.Ticket
	notified          atomic.Bool
	failures          uint64 // of the cleaner, before it
}

// staged is a record of a lower tier that a request needs.
type staged struct {
	device.Read
	hit         index.Hit
	space       space  // of the key that it may have
	used, noted int    // rounds
	call        uint64 // of the session that last asked for it
	ready       bool
}

const (
	maxAhead   = 256
	manyStaged = 512 // a Fetch that has had more is not used again
)

// maxSpeculation bounds the records that all parked requests together have read ahead or keep.
// Beyond it a request gets only what its first command needs.
const maxSpeculation = 4 << 20

// A charge is one Fetch's share of that. It outlives a Fetch that is dropped.
type charge struct {
	total *atomic.Int64
	own   atomic.Int64
}

func (c *charge) set(n int64) {
	if c.own.Load() != n {
		c.total.Add(n - c.own.Swap(n))
	}
}

// usualRead returns about the size of the records that have been read from flash of late.
func (st *Store) usualRead() int64 { return max(st.lastRead.Load(), 512) }

// spares are Fetch and staged values for reuse. They are shared, and the garbage
// collector's to take: were each session to keep what its worst burst needed,
// that would add up to many times the margin of the memory limit.
type spares struct{ fetches, staged sync.Pool }

// Park starts what the call that has just returned Pending waits for, and the
// reads for the keys that the same client will ask for next. wake is called once
// when that is done or has failed: from any goroutine, perhaps before Park
// returns. After a Resume, Park also serves to keep the records of those keys.
func (s *Session) Park(wake func(), ahead []Key) *Fetch {
	call := s.calls
	s.enter()
	f := s.fetching()
	if f.forEvent {
		s.fetch = nil
		forRoom := f.forRoom
		f.notified.Store(false)
		f.event.Notify(func() {
			f.notified.Store(true)
			wake()
		})
		if forRoom {
			s.st.cleaner.t.nudge()
		}
		return f
	}
	needed := len(f.wanted)
	room := maxSpeculation - s.st.speculation.Load()
	for _, k := range ahead {
		if len(f.wanted) >= maxAhead || int64(len(f.wanted)-needed)*s.st.usualRead() >= room {
			break
		}
		s.find(s.st.resolve(k))
	}
	s.dropDoomed()
	// What the last two tries did not look at belongs to finished commands.
	speculation := int64(len(f.wanted)-needed) * s.st.usualRead()
	for key, g := range f.staged {
		switch {
		case !g.ready:
		case f.round-g.used > 1 || speculation >= room && (needed == 0 || g.call < call):
			delete(f.staged, key)
			s.spare(g)
		default:
			speculation += int64(len(g.Record))
		}
	}
	f.speculation.set(speculation)
	s.fetch = nil
	s.start(f, wake)
	return f
}

// Resume reports whether f is done. If so, the calls until the next Release or
// Resume can use its records, and f is the session's again.
func (s *Session) Resume(f *Fetch) bool {
	if f.forEvent && !f.notified.Load() || !f.group.Done() {
		return false
	}
	s.endFetch()
	s.enter()
	s.fetch = f
	f.speculation.set(0)
	s.refused = f.forEvent && f.forRoom && f.failures != s.st.writers.failures.Load()
	if !f.forEvent {
		s.absorb(f)
	}
	f.forEvent = false
	return true
}

func (s *Session) fetching() *Fetch {
	if s.fetch != nil {
		return s.fetch
	}
	if s.fetch, _ = s.st.spares.fetches.Get().(*Fetch); s.fetch == nil {
		s.fetch = &Fetch{staged: map[uint64]*staged{}, speculation: &charge{total: s.st.speculation}}
		runtime.AddCleanup(s.fetch, func(c *charge) { c.set(0) }, s.fetch.speculation)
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
	longest := s.st.lastRead.Load() * 63 / 64
	for _, g := range f.wanted {
		g.ready, g.used = g.Err == nil, f.round
		if g.ready {
			longest = max(longest, int64(len(g.Record)))
			continue
		}
		if f.staged[g.hit.Slot.Key()] == g {
			delete(f.staged, g.hit.Slot.Key())
		}
		if errors.Is(g.Err, device.ErrStalled) {
			t := s.st.tiers[index.Flash]
			s.st.failed(t, &t.counts.readErrors, "its items are kept, but cannot be served until it does", g.Err)
			f.timedOut = true
		} else {
			s.st.dropUnreadable(g)
		}
	}
	s.st.lastRead.Store(longest)
	clear(f.wanted)
	clear(f.reads)
	f.wanted = f.wanted[:0]
}

// forget gives up the reads that have not been started.
func (f *Fetch) forget() {
	for _, g := range f.wanted {
		delete(f.staged, g.hit.Slot.Key())
	}
	clear(f.wanted)
	f.wanted, f.timedOut = f.wanted[:0], false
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
	f.wanted, f.round, f.txRounds, f.forEvent, f.timedOut = f.wanted[:0], 0, 0, false, false
	s.st.spares.fetches.Put(f)
}

func (s *Session) spare(g *staged) {
	if g.ready && len(g.Record) <= device.Page {
		s.st.spares.staged.Put(g)
	}
}
