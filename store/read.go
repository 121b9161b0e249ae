package store

import (
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
)

// prefetchWidth is how many lookups overlap. More would push the first ones'
// lines out of the L1 cache.
const prefetchWidth = 64

// Prefetch loads what the keys' operations will need into the CPU's caches. A
// lookup is a chain of two or three cache misses; taken a step at a time for a
// whole batch, the misses overlap. It is best with 16 to 64 keys.
func (s *Session) Prefetch(keys []Key) {
	s.enter()
	for len(keys) > 0 {
		n := min(len(keys), prefetchWidth)
		s.prefetch(keys[:n])
		keys = keys[n:]
	}
	s.wrote = false
}

func (s *Session) prefetch(keys []Key) {
	x, dram, size := s.st.index, s.st.dram, min(s.recordSize, 512)
	probes := s.probes[:len(keys)]
	for i := range probes {
		x.Start(&probes[i], keys[i].hash)
	}
	if s.wrote {
		for i := range keys {
			x.PrefetchWrite(keys[i].hash)
		}
	}
	elsewhere := probes[:0]
	for i := range probes {
		if slot := probes[i].First(); slot.Tier() == index.DRAM {
			dram.Prefetch(slot.Location(), size)
		} else {
			probes[i].PrefetchSecond()
			elsewhere = append(elsewhere, probes[i])
		}
	}
	for i := range elsewhere {
		if slot := elsewhere[i].Second(); slot.Tier() == index.DRAM {
			dram.Prefetch(slot.Location(), size)
		}
	}
}

// Get fills it with the key's item, and counts that as a read. It returns OK,
// or a status that is Missing.
func (s *Session) Get(k Key, it *Item) Status {
	_, status := s.read(k, it, true)
	return status
}

// Peek is Get that leaves no trace.
func (s *Session) Peek(k Key, it *Item) Status {
	_, status := s.read(k, it, false)
	return status
}

// read returns the key's record, live or not, and fills it if it is live.
func (s *Session) read(k Key, it *Item, note bool) (record.Record, Status) {
	s.enter()
	for {
		k = s.settled(k)
		e, r := s.find(k)
		if status := s.liveness(r); status != OK {
			return r, status
		}
		s.recordSize = len(r)
		it.fill(r, e.Slot.Fetched())
		if it.Type != StringType {
			it.Value = nil
		} else if r.Kind().IsChunked() {
			var whole bool
			if s.whole, whole = s.assemble(s.whole[:0], k, r, note); !whole {
				// Either a writer has replaced the item, and this does nothing,
				// or a chunk is lost, and the item goes with it.
				s.remove(k, versionOf(r))
				continue
			}
			it.Value = s.whole
		}
		if note {
			s.noteRead(k, e)
		}
		return r, OK
	}
}

func (s *Session) noteRead(k Key, e index.Entry) {
	if e.NoteRead() || s.st.reads.exact.Load() {
		s.st.reads.note(k.hash, s.time())
	}
}

// find returns the key's slot and record, or nil. The session must be pinned.
func (s *Session) find(k Key) (index.Entry, record.Record) {
	var found record.Record
	e := s.st.index.Find(k.hash, func(slot index.Slot) bool {
		r := s.st.record(slot)
		if r == nil || spaceOf(r) != k.space || string(r.Key()) != string(k.name) {
			return false
		}
		found = r
		return true
	})
	return e, found
}

// record returns a slot's record, or nil if either is damaged.
func (st *Store) record(slot index.Slot) record.Record {
	if st.verifying.Load() {
		r, _ := st.verified(slot)
		return r
	}
	return st.dram.At(slot.Location())
}

func (st *Store) verified(slot index.Slot) (record.Record, uint32) {
	if slot.Tier() != index.DRAM {
		return nil, 0
	}
	return st.dram.Verified(slot.Location())
}

// liveness says whether what find returned may be served.
func (s *Session) liveness(r record.Record) Status {
	switch {
	case r == nil:
		return NotFound
	case s.st.flushed(r):
		return Flushed
	case r.Deadline() != 0 && Deadline(r.Deadline()).passed(s.time()):
		return Expired
	}
	return OK
}

// NoteRead counts a read of the key's item without fetching it, as after an
// Update that served it. The last Item's Value stays valid.
func (s *Session) NoteRead(k Key) {
	s.enter()
	k = s.st.resolve(k)
	e, r := s.find(k)
	if r == nil {
		return
	}
	s.noteRead(k, e)
	c := partsOf(r).chain
	for n := range c.chunks {
		if e, chunk := s.find(s.chunkKey(k, c.id, n)); chunk != nil {
			e.NoteRead()
		}
	}
}
