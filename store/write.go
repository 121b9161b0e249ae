package store

import (
	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
)

// A version names what a write expects to replace. It is made of the record's
// contents and not its place, so a move by the cleaner does not disturb it.
type version struct {
	cas  uint64
	sum  uint32
	kind record.Kind // zero for no item
	any  bool
}

var anyVersion = version{any: true}

func versionOf(r record.Record) version { return version{cas: r.CAS(), sum: r.Sum(), kind: r.Kind()} }

// matches reports whether r, which find returned, is the version.
func (s *Session) matches(v version, r record.Record) bool {
	switch {
	case v.any:
		return true
	case v.kind == 0:
		return s.liveness(r) != OK
	}
	return r != nil && versionOf(r) == v
}

// A draft is a record on its way into the store.
type draft struct {
	record.Header // a zero CAS asks for a new one
	value         []byte
	expect        version
	// amends says that the value is the old one, so that its access history and
	// its chunks carry over.
	amends bool
}

// write stores it under k, if the key still holds the expected version. It
// returns OK, conflict, TooLarge or NoMemory.
func (s *Session) write(k Key, it *Item, expect version) Status {
	if len(it.Value) > s.st.opts.MaxValue || len(k.name) > MaxKey {
		return TooLarge
	}
	d := s.draft(k, it, expect)
	var status Status
	if len(it.Value) > s.st.chunkSize {
		status = s.writeChunked(k, &d)
	} else {
		status = s.publish(k, &d)
		it.Value = d.value // if that was a view, it may have had to move
	}
	if status == OK {
		it.CAS = d.CAS
	}
	return status
}

// amend is write with the value of old, the key's record.
func (s *Session) amend(k Key, it *Item, old record.Record) Status {
	d := s.draft(k, it, versionOf(old))
	d.Kind, d.value, d.amends, d.Generation = old.Kind(), old.Value(), true, old.Generation()
	status := s.publish(k, &d)
	if status == OK {
		it.CAS = d.CAS
		if d.Kind == record.String {
			it.Value = d.value // the old record may be gone
		}
	}
	return status
}

func (s *Session) draft(k Key, it *Item, expect version) draft {
	s.enter()
	return draft{
		Header: record.Header{
			CAS: it.CAS, Deadline: int64(it.Deadline), Flags: it.Flags, Written: s.time().seconds(),
			Keyspace: k.space.keyspace(), Generation: s.st.generation(k.space.keyspace()),
			Kind: record.String, Stale: it.Stale, Claimed: it.Claimed,
		},
		value: it.Value, expect: expect,
	}
}

// publish appends one record and points the key's slot at it.
func (s *Session) publish(k Key, d *draft) Status {
	s.wrote = true
	size := d.Size(k.name, d.value)
	for {
		s.head.Lock()
		room, await := s.head.Ensure(size)
		if !room {
			s.head.Unlock()
			s.leave(d)
			room = s.st.cleaner.makeRoom(await)
		} else {
			status, orphans := s.commit(k, d, size)
			s.head.Unlock()
			if status != NoMemory {
				s.removeChunks(k, orphans)
				return status
			}
			s.leave(d)
			room = s.st.cleaner.makeSlot(k.hash)
		}
		s.pin()
		if !room {
			return NoMemory
		}
	}
}

// leave unpins the session in mid-write, so that the cleaner can recycle.
func (s *Session) leave(d *draft) {
	if mem.Within(d.value, s.st.file.Arena) {
		s.held = append(s.held[:0], d.value...)
		d.value = s.held
	}
	s.unpin()
}

// commit is publish with the head locked and ready. NoMemory means that the
// index has no slot. It returns the chunks that the write has orphaned.
func (s *Session) commit(k Key, d *draft, size int) (status Status, orphans chain) {
	st := s.st
	shard := st.index.ShardOf(k.hash)
	shard.Lock()
	defer shard.Unlock()

	// A flush locks every shard, so the generation holds from here on.
	e, old := s.find(k)
	if d.Generation != st.generation(d.Keyspace) || !s.matches(d.expect, old) {
		return conflict, orphans
	}
	var vacancy index.Vacancy
	var replaced uint64
	hits, fetched := e.Slot.Hits(), d.amends && e.Slot.Fetched()
	if old != nil {
		replaced = old.CAS()
	} else {
		var ok bool
		if vacancy, ok = shard.Reserve(k.hash); !ok {
			return NoMemory, orphans
		}
		if vacancy.Haunted {
			hits = 1 // evicted too soon: it skips probation this time
		}
	}
	if d.CAS == 0 {
		d.CAS = s.newCAS(replaced)
	}

	sum := d.Encode(s.head.Next(size), k.name, d.value)
	location := s.head.Commit(size, sum)
	slot := index.Place(index.DRAM, location).WithAccess(hits, fetched)
	if old == nil {
		shard.Insert(vacancy, slot)
		if k.space&parts == 0 {
			shard.CountItem(d.Keyspace, 1)
		}
	} else {
		shard.Replace(e, slot)
		st.dram.Bury(e.Slot.Location(), len(old))
		if !d.amends {
			orphans = chainOf(old)
		}
		if k.space&parts == 0 && st.flushed(old) {
			shard.CountItem(d.Keyspace, 1)
		}
	}
	crash.At(crash.SlotPublished)
	if d.Deadline != 0 {
		st.dram.Expect(st.dram.Of(location), Deadline(d.Deadline).steady(s.time()))
	}
	return OK, orphans
}

// remove takes the key out of the index, if it holds the expected version. It
// returns what find and liveness would have.
func (s *Session) remove(k Key, expect version) Status {
	shard := s.st.index.ShardOf(k.hash)
	shard.Lock()
	e, old := s.find(k)
	status := s.liveness(old)
	if old == nil || !s.matches(expect, old) {
		shard.Unlock()
		if expect.any {
			return NotFound
		}
		return conflict
	}
	shard.Remove(e)
	s.st.retire(shard, e.Slot, old)
	shard.Unlock()
	s.removeChunks(k, chainOf(old))
	return status
}

// retire keeps the books for a record whose slot was just freed.
func (st *Store) retire(shard index.Shard, slot index.Slot, r record.Record) {
	st.dram.Bury(slot.Location(), len(r))
	if !r.Kind().IsPart() && !st.flushed(r) {
		shard.CountItem(r.Keyspace(), -1)
	}
}
