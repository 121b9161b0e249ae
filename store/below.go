package store

import (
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

	if s.inMemoryOnly && s.fetch == nil {
		s.missed = true
		return nil
	}
	f := s.fetching()
	g := f.staged[hit.Slot.Key()]
	if g != nil && g.Salt == salt && g.ready {
		g.used, g.call = f.round, s.calls
		return g.Record
	}
	s.missed = true
	if !s.inMemoryOnly && (g == nil || g.Salt != salt) {
		if g, _ = s.st.spares.staged.Get().(*staged); g == nil {
			g = new(staged)
		}
		g.Offset, g.Salt, g.hit, g.space, g.used, g.noted, g.ready = offset, salt, hit, sp, f.round, 0, false
		g.call = s.calls
		f.staged[hit.Slot.Key()], f.wanted = g, append(f.wanted, g)
	}
	return nil
}

// await gets the records that were missed, and lets go of the pin meanwhile. It returns
// OK, Pending if the request must be parked for them, or Stalled.
func (s *Session) await() Status {
	s.dropDoomed()
	f := s.fetch
	switch {
	case f == nil || len(f.wanted) == 0:
		return OK
	case f.timedOut || s.st.tiers[index.Flash].flash.Stalled():
		f.forget()
		return Stalled
	case !s.mayWait():
		f.forEvent, s.pending = false, true
		return Pending
	}
	if len(f.staged) > manyStaged {
		for key, g := range f.staged {
			if g.ready && f.round-g.used > 1 {
				delete(f.staged, key) // not reused: the caller may hold a view
			}
		}
	}
	if s.arrived == nil {
		s.arrived = make(chan struct{}, 1)
		s.signal = func() { s.arrived <- struct{}{} }
	}
	if s.pinned {
		s.unpin()
		defer s.pin()
	}
	s.start(f, s.signal)
	<-s.arrived
	s.absorb(f)
	if f.timedOut {
		f.forget()
		return Stalled
	}
	return OK
}

// lookup is find that waits for a lower tier, as await does.
func (s *Session) lookup(k Key) (index.Entry, record.Record, Status) {
	for {
		e, r := s.find(k)
		if !s.missed {
			return e, r, OK
		}
		if status := s.await(); status != OK {
			return e, nil, status
		}
	}
}

// request asks for those records of some slots that are on flash, and reports whether
// recordAt has to wait for any.
func (s *Session) request(hits []index.Hit) bool {
	s.missed = false
	for _, hit := range hits {
		if hit.Slot.Tier() == index.Flash {
			s.recordBelow(hit, partBit)
		}
	}
	return s.missed
}

// recordAt returns the record of a slot, or nil.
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
	if e := shard.Locate(g.hit.Slot); e.Found() {
		st.dropUnknown(shard, e, g.space)
		st.failed(t, &t.counts.readErrors, "items that cannot be read are misses", g.Err)
	}
}
