package index

import (
	"math/bits"
	"sync/atomic"

	"github.com/wirekv/wirekv/store/internal/mem"
)

// BatchSize is how many lookups overlap. More would push the first ones' lines out
// of the L1 cache.
const BatchSize = 64

// A Guess is where a hash's slot probably is. It is good while the caller stays
// pinned. The zero Guess is none.
type Guess struct{ word *atomic.Uint64 }

// Entry returns what is there now, if it is in use and has the hash's
// fingerprint. Like all that Find offers, it is current.
func (g Guess) Entry(hash uint64) Entry {
	if g.word != nil {
		if slot := Slot(g.word.Load()); slot.Describes(hash) && !slot.free() {
			return Entry{slot, g.word}
		}
	}
	return Entry{}
}

// Guess looks up at most BatchSize hashes a step at a time, so that the cache
// misses of a step overlap. It leaves in the cache the buckets that Find will read.
func (x *Index) Guess(hashes []uint64, guesses []Guess) {
	var buckets [BatchSize]*bucket
	var unfound [BatchSize]uint8
	guesses = guesses[:len(hashes)]
	for i, hash := range hashes {
		buckets[i] = x.settled(hash, fingerprint(hash))
	}
	mem.LoadEach(buckets[:len(hashes)], 1)

	n := 0
	for i, hash := range hashes {
		if guesses[i] = buckets[i].guess(fingerprint(hash)); guesses[i].word == nil {
			buckets[n], unfound[n] = x.settled(hash, alternate(fingerprint(hash))), uint8(i)
			n++
		}
	}
	mem.LoadEach(buckets[:n], 1)
	for j, i := range unfound[:n] {
		guesses[i] = buckets[j].guess(fingerprint(hashes[i]))
	}
}

// Prefetch starts loading both buckets of at most BatchSize hashes.
func (x *Index) Prefetch(hashes []uint64) {
	var buckets [2 * BatchSize]*bucket
	for i, hash := range hashes {
		buckets[2*i], buckets[2*i+1] = x.settled(hash, fingerprint(hash)), x.settled(hash, alternate(fingerprint(hash)))
	}
	mem.LoadEach(buckets[:2*len(hashes)], 1)
}

// PrefetchLock starts taking the lock of a hash's shard from other cores.
func (x *Index) PrefetchLock(hash uint64) { mem.PrefetchForWrite(x.ShardOf(hash).local()) }

// settled returns the bucket that a fingerprint picks in the hash's shard, and
// never one in the journal, whose slots go out of date.
func (x *Index) settled(hash, fp uint64) *bucket {
	i := x.ShardOf(hash).i
	return &x.buckets[fp*(x.shapes[i].Load()&rowsMask)>>fingerprintBits*x.shards+i]
}

func (b *bucket) guess(fp uint64) Guess {
	if m := b.match(fp); m != 0 {
		return Guess{&b[bits.TrailingZeros8(m)%bucketSlots]}
	}
	return Guess{}
}
