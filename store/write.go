package store

import (
	"time"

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
	amends        bool // the value is the old one, and counts as fetched if that did
}

// write stores it under k, if the key still holds the expected version. It
// returns OK, conflict, Pending, TooLarge or NoMemory.
func (s *Session) write(k Key, it *Item, expect version) Status {
	if len(it.Value) > s.st.opts.MaxValue || len(k.name) > MaxKey {
		return TooLarge
	}
	s.enter()
	if s.st.opts.NoEvict && !s.admit(&it.Value, len(k.name)+len(it.Value)) {
		return NoMemory
	}
	k = s.st.resolve(k)
	var d draft
	s.draft(&d, k, it, expect)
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
	var d draft
	k = s.st.resolve(k)
	s.draft(&d, k, it, versionOf(old))
	d.Kind, d.value, d.amends = old.Kind(), old.Value(), true
	d.Keyspace, d.Generation = old.Keyspace(), old.Generation()
	status := s.publish(k, &d)
	if status == OK {
		it.CAS = d.CAS
		if d.Kind == record.String {
			it.Value = d.value // the old record may be gone
		}
	}
	return status
}

func (s *Session) draft(d *draft, k Key, it *Item, expect version) {
	d.CAS, d.Deadline, d.Flags, d.Written = it.CAS, int64(it.Deadline), it.Flags, s.time().seconds()
	d.Keyspace, d.Generation = k.space.keyspace(), s.st.generation(k.space.keyspace())
	d.Kind, d.Stale, d.Claimed = record.String, it.Stale, it.Claimed
	d.value, d.expect = it.Value, expect
}

// publish appends one record and points the key's slot at it.
func (s *Session) publish(k Key, d *draft) Status {
	s.wrote, s.recordSize = true, record.MinSize+len(k.name) // all that is read of the old one
	size := d.Size(k.Name(), d.value)
	for {
		s.head.Lock()
		room, await := s.head.Ensure(size)
		if !room {
			s.head.Unlock()
			if s.mustPark(await != 0) {
				return Pending
			}
			s.leave(&d.value)
			room = s.st.cleaner.makeRoom(await)
		} else {
			old, status := s.commit(k, d, size)
			s.head.Unlock()
			if status == OK && old != nil && hasParts(old.Kind()) {
				s.removeParts(k, partsOf(old), parseParts(d.Kind, d.value))
			}
			if status == OK || status == conflict {
				return status
			}
			if status == Pending {
				if !s.await() {
					return Pending
				}
				continue
			}
			s.leave(&d.value)
			if status == claimed {
				s.awaitClaim(k)
			} else {
				room = s.makeSlot(k.hash)
			}
		}
		s.pin()
		if !room {
			return NoMemory
		}
	}
}

// makeSlot is the cleaner's, with a wait for transactions that keep every rival
// in place. One that holds claims itself must not wait for others.
func (s *Session) makeSlot(hash uint64) bool {
	if s.st.cleaner.makeSlot(hash) {
		return true
	}
	if s.claiming || s.st.opts.NoEvict {
		return false
	}
	time.Sleep(100 * time.Microsecond)
	return true
}

// leave unpins the session in mid-write, so that the cleaner can recycle.
func (s *Session) leave(value *[]byte) {
	if mem.Within(*value, s.st.file.Arena) {
		s.held = append(s.held[:0], *value...)
		*value = s.held
	}
	s.unpin()
}

// commit is publish with the head locked and ready. It returns the record that
// it replaced. NoMemory means that the index has no slot.
func (s *Session) commit(k Key, d *draft, size int) (record.Record, Status) {
	st := s.st
	shard := st.index.ShardOf(k.hash)
	shard.Lock()
	defer shard.Unlock()

	if s.barred(k) {
		return nil, claimed
	}
	// A flush or a swap locks every shard, so these hold from here on.
	e, old := s.find(k)
	if s.missed {
		return nil, Pending
	}
	if d.Generation != st.generation(d.Keyspace) || d.Keyspace != k.space.keyspace() || st.moved(k) || !s.matches(d.expect, old) {
		return nil, conflict
	}
	var vacancy index.Vacancy
	var replaced uint64
	hits, fetched := e.Slot.Hits(), d.amends && e.Slot.Fetched()
	if old != nil {
		if replaced = old.CAS(); e.Slot.Tier() != index.DRAM {
			hits /= readRecently
		}
	} else {
		var ok bool
		if vacancy, ok = shard.Reserve(k.hash); !ok {
			return nil, NoMemory
		}
		if vacancy.Haunted {
			hits = 1 // evicted too soon: it skips probation this time
		}
	}
	if d.CAS == 0 {
		d.CAS = s.newCAS(replaced)
	}

	sum := d.Encode(s.head.Next(size), k.Name(), d.value)
	location := s.head.Commit(size, sum)
	slot := index.Place(index.DRAM, location).WithAccess(hits, fetched)
	s.announce(k)
	if old == nil {
		shard.Insert(vacancy, slot)
	} else {
		shard.Replace(e, slot)
		st.bury(e.Slot, len(old))
	}
	crash.At(crash.SlotPublished)
	if !k.isPart() && (old == nil || st.flushed(old)) {
		shard.CountItem(d.Keyspace, 1)
	}
	st.tiers[index.DRAM].expect(location, Deadline(d.Deadline), s)
	return old, OK
}

// remove takes the key out of the index, if it holds the expected version. It
// returns conflict, Pending, or what find and liveness would have.
func (s *Session) remove(k Key, expect version) Status {
	shard := s.st.index.ShardOf(k.hash)
	shard.Lock()
	if s.barred(k) {
		shard.Unlock()
		s.unpin()
		s.awaitClaim(k)
		s.pin()
		return conflict
	}
	e, old := s.find(k)
	if s.missed {
		shard.Unlock()
		if s.littering || !s.await() {
			return Pending
		}
		return s.remove(k, expect)
	}
	status := s.liveness(old)
	if s.st.moved(k) || !s.matches(expect, old) {
		status = conflict
	}
	if old == nil || status == conflict {
		shard.Unlock()
		return status
	}
	s.announce(k)
	shard.Remove(e)
	s.st.retire(shard, e.Slot, old)
	shard.Unlock()
	s.removeParts(k, partsOf(old), parts{})
	return status
}

// retire keeps the books for a record whose slot was just freed.
func (st *Store) retire(shard index.Shard, slot index.Slot, r record.Record) {
	st.bury(slot, len(r))
	if !r.Kind().IsPart() && !st.flushed(r) {
		shard.CountItem(r.Keyspace(), -1)
	}
}
