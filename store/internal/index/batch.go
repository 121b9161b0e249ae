package index

import (
	"math/bits"
	"sync/atomic"

	"github.com/wirekv/wirekv/internal/sys/cpucache"
)

// BatchSize is how many lookups overlap. More would push the first ones' lines out
// of the L1 cache.
const BatchSize = 64

// A Hint is where a hash's slot probably is. It is good while the caller stays
// pinned. The zero Hint is none.
type Hint struct{ word *atomic.Uint64 }

// Entry returns what is there now, if it is in use and has the hash's
// fingerprint. Like all that Find offers, it is current.
func (h Hint) Entry(hash uint64) Entry {
	if h.word != nil {
		if slot := Slot(h.word.Load()); slot.Describes(hash) && !slot.free() {
			return Entry{slot, h.word}
		}
	}
	return Entry{}
}

// FindHints looks up at most BatchSize hashes a step at a time, so that the cache
// misses of a step overlap. It leaves in the cache the buckets that Find will read.
func (x *Index) FindHints(hashes []uint64, hints []Hint) {
	var buckets [BatchSize]*bucket
	var unfound [BatchSize]uint8
	hints = hints[:len(hashes)]
	for i, hash := range hashes {
		buckets[i] = x.settled(hash, fingerprint(hash))
	}
	cpucache.LoadEach(buckets[:len(hashes)], 1)

	n := 0
	for i, hash := range hashes {
		if hints[i] = buckets[i].hint(fingerprint(hash)); hints[i].word == nil {
			buckets[n], unfound[n] = x.settled(hash, alternate(fingerprint(hash))), uint8(i)
			n++
		}
	}
	cpucache.LoadEach(buckets[:n], 1)
	for j, i := range unfound[:n] {
		hints[i] = buckets[j].hint(fingerprint(hashes[i]))
	}
}

// Prefetch starts loading both buckets of at most BatchSize hashes.
func (x *Index) Prefetch(hashes []uint64) {
	var buckets [2 * BatchSize]*bucket
	for i, hash := range hashes {
		buckets[2*i], buckets[2*i+1] = x.settled(hash, fingerprint(hash)), x.settled(hash, alternate(fingerprint(hash)))
	}
	cpucache.LoadEach(buckets[:2*len(hashes)], 1)
}

// PrefetchLock starts taking the lock of a hash's shard from other cores.
func (x *Index) PrefetchLock(hash uint64) { cpucache.PrefetchForWrite(x.ShardOf(hash).local()) }

// settled returns the bucket that a fingerprint picks in the hash's shard, and
// never one in the journal, whose slots go out of date.
func (x *Index) settled(hash, fp uint64) *bucket {
	i := x.ShardOf(hash).i
	return &x.buckets[fp*(x.shapes[i].Load()&rowsMask)>>fingerprintBits*x.shards+i]
}

func (b *bucket) hint(fp uint64) Hint {
	if m := b.match(fp); m != 0 {
		return Hint{&b[bits.TrailingZeros8(m)%bucketSlots]}
	}
	return Hint{}
}
