package store

import (
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/state"
)

// A flush touches no item. Each record carries its keyspace's generation, and a
// flush starts the next one; sweeps then take the old records out of the index.

// Flush removes every item that exists at a deadline, or now if that is Never.
// It replaces a flush that is pending. Release the caller's session first.
func (st *Store) Flush(at Deadline) error {
	st.flushMu.Lock()
	defer st.flushMu.Unlock()
	now := st.readClock()
	pending := Deadline(st.flushAt.Load())
	if at == Never || at.passed(now) {
		st.flushNow(0, Never)
	} else if pending != Never && pending.passed(now) {
		st.flushNow(0, at) // too late to replace it
	} else {
		st.file.Update(func(h *state.Header) { h.FlushAt = int64(at) })
		st.flushAt.Store(int64(at))
	}
	return nil
}

// flushIfDue carries out a pending flush whose time has come. Every batch
// starts with that, so nothing is read or written between the time and the flush.
func (st *Store) flushIfDue() {
	st.flushMu.Lock()
	defer st.flushMu.Unlock()
	if at := Deadline(st.flushAt.Load()); at != Never && at.passed(st.readClock()) {
		st.flushNow(0, Never)
	}
}

// flushNow empties a keyspace, and leaves next as the pending flush.
func (st *Store) flushNow(keyspace uint8, next Deadline) {
	generation := (st.generation(keyspace) + 1) % record.Generations
	if generation%(record.Generations/2) == 0 {
		st.cleaner.sweepAll() // so no record is old enough to see its generation again
	}
	for i := range st.index.Shards() {
		st.index.Shard(i).Lock()
	}
	st.file.Update(func(h *state.Header) { h.Generations[keyspace], h.FlushAt = generation, int64(next) })
	st.generations[keyspace].Store(uint32(generation))
	st.flushAt.Store(int64(next))
	for i := range st.index.Shards() {
		st.index.Shard(i).SetItems(keyspace, 0)
		st.index.Shard(i).Unlock()
	}
	st.dram.ExpectAll()
	st.nudge()
}

func (st *Store) generation(keyspace uint8) uint16 {
	return uint16(st.generations[keyspace%record.Keyspaces].Load())
}

func (st *Store) flushed(r record.Record) bool { return r.Generation() != st.generation(r.Keyspace()) }
