package store

import (
	"sync"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/scratch"
)

// recordBelow returns a verified copy of a record that is not in DRAM. It never
// waits, so it may run under a shard's lock: if it returns nil and has set
// s.missed, the caller unlocks, calls await, and looks again.
func (s *Session) recordBelow(hit index.Hit, sp space) record.Record {
	t, location := s.st.tiers[hit.Slot.Tier()], hit.Slot.Location()
	if t == nil || !t.log.Holds(location) {
		return nil
	}
	offset, salt := t.log.Offset(location), s.st.salt(hit.Slot)
	if t.pmem != nil {
		if s.copies.Used() > 1<<20 {
			s.copies = scratch.Arena{} // views of the old one last as long as they must
		}
		t.counts.reads.Add(1)
		r, err := t.pmem.Record(offset, salt, s.allocCopy)
		if err != nil {
			g := &staged{hit: hit, space: sp}
			g.Salt, g.Err = salt, err
			s.doomed, s.missed = append(s.doomed, g), true
		}
		return r
	}

	f := s.fetching()
	g := f.staged[hit.Slot.Key()]
	if g != nil && g.Salt == salt && g.ready {
		g.used = f.round
		return g.Record
	}
	s.missed = true
	switch {
	case s.littering:
		s.st.litter.add(hit, salt)
	case g == nil || g.Salt != salt:
		if g, _ = s.st.spares.staged.Get().(*staged); g == nil {
			g = new(staged)
		}
		g.Offset, g.Salt, g.hit, g.space, g.used, g.noted, g.ready = offset, salt, hit, sp, f.round, 0, false
		f.staged[hit.Slot.Key()], f.wanted = g, append(f.wanted, g)
	}
	return nil
}

// await gets the records that were missed, or reports that the request must be
// parked for them.
func (s *Session) await() bool {
	s.dropDoomed()
	f := s.fetch
	if f == nil || len(f.wanted) == 0 {
		return true
	}
	if s.neverWait && !s.finishing {
		s.pending = true
		return false
	}
	if len(f.staged) > 4*manyStaged {
		for key, g := range f.staged {
			if f.round-g.used > 1 {
				delete(f.staged, key) // not reused: the caller may hold a view
			}
		}
	}
	if s.arrived == nil {
		s.arrived = make(chan struct{}, 1)
		s.signal = func() { s.arrived <- struct{}{} }
	}
	s.start(f, s.signal)
	<-s.arrived
	s.absorb(f)
	return true
}

// lookup is find that waits for a lower tier. It reports false instead if the
// request must be parked.
func (s *Session) lookup(k Key) (e index.Entry, r record.Record, ok bool) {
	for {
		if e, r = s.find(k); !s.missed {
			return e, r, true
		}
		if !s.await() {
			return e, nil, false
		}
	}
}

// fetchAll makes the records of some slots available to recordAt, or reports that
// the request must be parked for them.
func (s *Session) fetchAll(hits []index.Hit) bool {
	for _, hit := range hits {
		if hit.Slot.Tier() == index.Flash {
			s.recordBelow(hit, partBit)
		}
	}
	return s.await()
}

// recordAt returns the record of a slot that fetchAll was given, or nil.
func (s *Session) recordAt(hit index.Hit) record.Record {
	if hit.Slot.Tier() == index.DRAM {
		return s.st.record(hit.Slot)
	}
	return s.recordBelow(hit, partBit)
}

func (s *Session) dropDoomed() {
	for _, g := range s.doomed {
		s.st.dropUnreadable(g)
	}
	s.doomed = s.doomed[:0]
}

// dropUnreadable removes the slot of a record that its device has failed to give.
// Left in place, it might be read later, after the key had been written again.
func (st *Store) dropUnreadable(g *staged) {
	shard, t := g.hit.Shard, st.tiers[g.hit.Slot.Tier()]
	shard.Lock()
	defer shard.Unlock()
	if st.salt(g.hit.Slot) != g.Salt {
		return // no fault: the segment was rewritten under the read
	}
	shard.Each(func(e index.Entry) {
		if !e.Slot.Same(g.hit.Slot) {
			return
		}
		st.dropUnknown(shard, e, g.space)
		st.failed(t, &t.counts.readErrors, "items that cannot be read are misses", g.Err)
	})
}

// litter is slots on flash that probably lead to parts of items that are gone.
// Making sure takes a read each, which the flash tier's cleaner does when it has
// time. What the list has no room for goes when its segment does.
type litter struct {
	mu    sync.Mutex
	slots []littered
}

type littered struct {
	hit  index.Hit
	salt uint32
}

func (l *litter) add(hit index.Hit, salt uint32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.slots) < 1<<18 {
		l.slots = append(l.slots, littered{hit, salt})
	}
}

// reap removes some litter, and reports whether there was any.
func (c *cleaner) reap() bool {
	st, l := c.st, &c.st.litter
	if c.t.flash == nil {
		return false
	}
	c.s.pin()
	defer c.s.Release()
	var hits []index.Hit
	l.mu.Lock()
	rest := max(len(l.slots)-64, 0)
	for _, item := range l.slots[rest:] {
		if st.salt(item.hit.Slot) == item.salt {
			hits = append(hits, item.hit)
		}
	}
	some := len(l.slots) > 0
	if l.slots = l.slots[:rest]; rest == 0 {
		l.slots = nil
	}
	l.mu.Unlock()

	c.s.fetchAll(hits)
	for _, hit := range hits {
		r := c.s.recordAt(hit)
		if r == nil || !r.Kind().IsPart() {
			continue
		}
		part := &candidate{Record: r, hash: st.keyOf(r).hash, place: hit.Slot}
		if o, free := c.freeOwner(part); free && o.root == nil {
			c.unlink(part, false)
		} else if !free {
			l.add(hit, st.salt(hit.Slot))
			some = false // wait for the next tick
		}
	}
	return some
}
