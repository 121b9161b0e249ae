package index

import (
	"math/bits"
	"sync/atomic"

	"github.com/wirekv/wirekv/store/internal/mem"
)

// Entry is a slot as it was read, and where. The zero Entry is "none".
type Entry struct {
	Slot Slot
	word *atomic.Uint64
}

// Found reports whether there is a slot.
func (e Entry) Found() bool { return e.word != nil }

// NoteRead counts a read, and reports whether that changed the slot. It needs
// no lock: if a writer got there first, the read goes uncounted.
func (e Entry) NoteRead() bool {
	if e.Slot&accessMask == accessMask {
		return false // a hot item's cache line stays shared between cores
	}
	e.word.CompareAndSwap(uint64(e.Slot), uint64(e.Slot.WithAccess(min(e.Slot.Hits()+1, MaxHits), true)))
	return true
}

// SetHits replaces the count of reads, unless the slot has changed.
func (e Entry) SetHits(hits int, fetched bool) {
	if to := e.Slot.WithAccess(hits, fetched); to != e.Slot {
		e.word.CompareAndSwap(uint64(e.Slot), uint64(to))
	}
}

// Find returns the first slot with the hash's fingerprint that accept takes.
// accept may see a slot twice. It needs no lock, but the caller must be pinned.
func (x *Index) Find(hash uint64, accept func(Slot) bool) Entry {
	s, fp := x.ShardOf(hash), fingerprint(hash)
	for {
		// Pairs with the store in moved: whoever takes a slot away from a
		// bucket has put it in the other one and changed the shape before.
		shape := s.shape()
		c := s.column(shape)
		if e := c.first(fp).find(fp, accept); e.Found() {
			return e
		}
		if e := c.second(fp).find(fp, accept); e.Found() || s.shape() == shape {
			return e
		}
	}
}

// Locate returns the slot that leads to the same record as place.
func (x *Index) Locate(hash uint64, place Slot) Entry { return x.Find(hash, place.Same) }

func (b *bucket) find(fp uint64, accept func(Slot) bool) Entry {
	for m := b.match(fp); m != 0; m &= m - 1 {
		// Pairs with the store in Replace or Insert, which follows the writing
		// of the record.
		word := &b[bits.TrailingZeros8(m)%bucketSlots]
		if slot := Slot(word.Load()); !slot.free() && slot.fingerprint() == fp && accept(slot) {
			return Entry{slot, word}
		}
	}
	return Entry{}
}

// match returns a bit for each slot with the fingerprint. It is unrolled and
// has no branches, because the matching position cannot be predicted.
func (b *bucket) match(fp uint64) uint8 {
	is := func(i int) uint64 { return ((b[i].Load()>>fingerprintShift ^ fp) - 1) >> 63 << i }
	return uint8(is(0) | is(1) | is(2) | is(3) | is(4) | is(5) | is(6) | is(7))
}

// A Probe is a lookup in stages. A caller takes a whole batch through each
// stage in turn, so that the cache misses of a stage overlap.
type Probe struct {
	first, second *bucket
	fp            uint64
}

// Start begins loading the bucket that a hash is most likely in.
func (x *Index) Start(p *Probe, hash uint64) {
	s, fp := x.ShardOf(hash), fingerprint(hash)
	c := s.column(s.shape())
	p.first, p.second, p.fp = c.first(fp), c.second(fp), fp
	mem.Prefetch(p.first)
}

// Prefetch begins loading both buckets of a hash.
func (x *Index) Prefetch(hash uint64) {
	var p Probe
	x.Start(&p, hash)
	p.PrefetchSecond()
}

// PrefetchWrite begins loading the rest of what a write to the hash needs.
func (x *Index) PrefetchWrite(hash uint64) { mem.PrefetchForWrite(&x.locks[x.ShardOf(hash).i]) }

// PrefetchSecond begins loading the other bucket.
func (p *Probe) PrefetchSecond() { mem.Prefetch(p.second) }

// First returns the likely slot in the first bucket; its tier is zero if there
// is none.
func (p *Probe) First() Slot { return p.first.likely(p.fp) }

// Second is First for the other bucket.
func (p *Probe) Second() Slot { return p.second.likely(p.fp) }

func (b *bucket) likely(fp uint64) Slot {
	m := b.match(fp)
	if m == 0 {
		return 0
	}
	return Slot(b[bits.TrailingZeros8(m)%bucketSlots].Load())
}
