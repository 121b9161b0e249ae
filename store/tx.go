package store

import (
	"slices"
	"time"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/scratch"
	"github.com/wirekv/wirekv/store/internal/state"
)

// A Tx is one run of a transaction's function. It claims keys as it touches them
// (claim.go), keeps its writes to itself (object.go), and publishes them when
// the function has returned (commit.go).
type Tx struct {
	s       *Session
	claims  claimSet // held
	wanted  claimSet // to be waited for before the next run
	objects []*Object
	byHash  scratch.Map[*Object]
	memory  scratch.Arena
	base    *state.Databases // as the run found them
	dbs     state.Databases  // as this run has flushed and swapped them
	writes  []draftFor
	keys    []Key // room for Object.Prefetch
	exempt  bool
	spent   time.Duration
	aborted Status // OK while the run goes on
}

// maxScratch bounds the memory of one run.
const maxScratch = 2 << 30

// maxParkings is how often a transaction is parked before it waits for flash.
const maxParkings = 16

// abort is what a Tx panics with to end a run.
type abort struct{}

// Transact runs fn as one atomic step, to other sessions and across a crash. fn
// sees its own writes, and returns false to drop them.
//
// fn may be stopped at any call of tx, by a panic that it must let through, and
// run again from the start. It must first undo whatever it did outside tx, and
// of the session's methods may call only Key, KeyIn and those of time.
//
// Transact returns OK, or Pending, TooLarge or NoMemory with nothing written.
func (s *Session) Transact(fn func(tx *Tx) bool) Status {
	if s.tx == nil {
		s.tx = &Tx{s: s}
	}
	tx := s.tx
	tx.wanted = claimSet{}
	for {
		tx.begin()
		// Each parking runs fn again from the start, which would take for ever if
		// it reads much of flash.
		s.finishing = s.fetch != nil && s.fetch.txRounds >= maxParkings
		status := tx.run(fn)
		if status == conflict {
			continue
		}
		if s.pending = status == Pending; s.pending && !s.fetching().forRoom {
			s.fetch.txRounds++
		} else if s.fetch != nil {
			s.fetch.txRounds = 0
		}
		return status
	}
}

// begin waits for the claims that earlier runs could not get.
func (tx *Tx) begin() {
	s := tx.s
	for tx.wanted != (claimSet{}) {
		s.unpin()
		s.st.claims.acquire(&tx.wanted)
		s.timed = false
		if !s.flushDue() {
			s.pin()
			break
		}
		s.st.claims.release(&tx.wanted)
		s.st.flushIfDue()
	}
	s.enter()
	tx.claims, tx.aborted, s.claiming = tx.wanted, OK, true
	tx.base = s.st.databases.Load()
	tx.dbs, tx.exempt, tx.spent = *tx.base, false, 0
}

func (tx *Tx) run(fn func(*Tx) bool) (status Status) {
	defer func() {
		tx.end()
		if tx.aborted != OK {
			if p := recover(); p != nil && p != (abort{}) {
				panic(p)
			}
			status = tx.aborted
		}
	}()
	if fn(tx) && tx.aborted == OK {
		return tx.commit()
	}
	return OK
}

func (tx *Tx) end() {
	tx.s.st.claims.release(&tx.claims)
	tx.s.claiming, tx.s.finishing = false, false
	const keep = 1024
	if len(tx.objects) > keep || cap(tx.writes) > keep {
		tx.objects, tx.writes = nil, nil
	}
	for _, o := range tx.objects {
		o.reset()
	}
	clear(tx.writes)
	tx.objects, tx.writes = tx.objects[:0], tx.writes[:0]
	tx.byHash.Reset()
	tx.memory.Reset()
}

// Exempt lets the run write to a store that is full and may not evict. It is for
// commands that take elements away, which must work to make room, and may grow
// a record by a few bytes in doing so.
func (tx *Tx) Exempt() { tx.exempt = true }

// Changes yields the keys that the run has changed so far, which are those that
// an Observer will hear of if it commits.
func (tx *Tx) Changes(yield func(Key) bool) {
	for _, o := range tx.objects {
		if o.written() && !yield(tx.s.st.resolveSpace(o.key)) {
			return
		}
	}
}

// Aborted reports whether the run has been stopped. It is for code that cannot
// help catching the panic.
func (tx *Tx) Aborted() bool { return tx.aborted != OK }

func (tx *Tx) abort(why Status) {
	if tx.aborted == OK {
		tx.aborted = why
		for i := range tx.claims.all {
			tx.wanted.add(i)
		}
	}
	panic(abort{})
}

// claim never waits: the views that the run holds keep the session pinned.
func (tx *Tx) claim(i int) {
	if tx.aborted != OK {
		tx.abort(tx.aborted)
	}
	if tx.claims.has(i) {
		return
	}
	if !tx.s.st.claims.try(i) {
		tx.wanted.add(i)
		tx.abort(conflict)
	}
	tx.claims.add(i)
	if tx.base != tx.s.st.databases.Load() {
		tx.abort(conflict) // flushed or swapped before the run had a claim
	}
}

func (tx *Tx) claimAll() {
	if tx.claims == everyClaim {
		return
	}
	tx.wanted = everyClaim
	for i := range claimCount {
		tx.claim(i)
	}
}

// Alloc returns n bytes, not zeroed, that last until the run ends.
func (tx *Tx) Alloc(n int) []byte {
	if tx.memory.Used()+n > maxScratch {
		tx.abort(TooLarge)
	}
	tx.Spend(time.Duration(n))
	return tx.memory.Alloc(n)
}

func (tx *Tx) clone(b []byte) []byte { return append(tx.Alloc(len(b))[:0], b...) }

// Open returns the key's object, or nil if there is none, and counts that as a
// read. A key has the same object throughout a run.
func (tx *Tx) Open(k Key) *Object {
	o := tx.object(k)
	if !o.exists {
		return nil
	}
	if !o.read && o.stored != nil {
		o.read = true
		tx.s.noteRead(o.key, o.entry, o.stored)
	}
	return o
}

// Peek is Open that leaves no trace.
func (tx *Tx) Peek(k Key) *Object {
	if o := tx.object(k); o.exists {
		return o
	}
	return nil
}

// Create replaces whatever the key holds with an object that has an empty value,
// no pages and no deadline.
func (tx *Tx) Create(k Key, t Type) *Object {
	if len(k.name) > MaxKey {
		tx.abort(TooLarge)
	}
	o := tx.object(k)
	o.erase()
	o.exists, o.header.Kind = true, t.kind()
	return o
}

// Delete removes the key's object, and reports whether there was one.
func (tx *Tx) Delete(k Key) bool {
	o := tx.object(k)
	if !o.exists {
		return false
	}
	o.erase()
	return true
}

// Copy replaces whatever a key holds with a copy of an object, pages and
// deadline included. It takes time in proportion to the object's size.
func (tx *Tx) Copy(from *Object, to Key) *Object {
	if o := tx.object(to); o == from {
		return o
	}
	o := tx.Create(to, from.Type())
	o.header, o.header.CAS = from.header, 0
	// The caller may go on editing what it gave to from.
	o.SetValue(tx.clone(from.Value()))
	for series, sp := range from.paging.spans {
		o.SetSpan(series, sp.first, sp.end)
		for n := sp.first; n != sp.end; n++ {
			o.SetPage(series, n, tx.clone(from.Page(series, n)))
		}
	}
	return o
}

// object returns the key's place in this run, whether it exists or not.
func (tx *Tx) object(k Key) *Object {
	s, st := tx.s, tx.s.st
	if sp := space(tx.dbs.Keyspace[k.db]); sp != k.space {
		k.hash, k.space = st.hash(k.Name(), sp), sp
	}
	tx.Spend(time.Microsecond)
	tx.claim(claimOf(k.hash))
	if o := tx.known(k); o != nil {
		return o
	}

	tx.objects = slices.Grow(tx.objects, 1)[:len(tx.objects)+1]
	last := &tx.objects[len(tx.objects)-1]
	if *last == nil {
		*last = &Object{tx: tx}
	}
	o := *last
	o.key, o.key.name = k, mem.String(tx.clone(k.Name()))
	o.sameHash = tx.byHash.Get(k.hash)
	tx.byHash.Put(k.hash, o)
	if tx.flushes(k.space.keyspace()) {
		return o
	}

	shard := st.index.ShardOf(k.hash)
	shard.Lock()
	e, r := s.find(k)
	shard.Unlock()
	if s.missed {
		e, r = tx.lookup(k)
	}
	o.counted = r != nil && !st.flushed(r)
	if s.liveness(r) == OK {
		o.entry, o.stored, o.exists, o.header = e, r, true, r.Header()
		o.header.Kind &^= record.Chunked
		o.paging = partsOf(r).paging
		o.parts = o.paging
	}
	return o
}

// lookup is Session.lookup that ends the run if it must be parked.
func (tx *Tx) lookup(k Key) (index.Entry, record.Record) {
	e, r, ok := tx.s.lookup(k)
	if !ok {
		tx.abort(Pending)
	}
	return e, r
}

func (tx *Tx) known(k Key) *Object {
	o := tx.byHash.Get(k.hash)
	for o != nil && (o.key.space != k.space || o.key.name != k.name) {
		o = o.sameHash
	}
	return o
}
