package store

import (
	"math/rand/v2"
	"testing"
)

// BenchmarkBatch times one operation of a worker's batch: a million keys and
// values of 64 B, picked at random, in a log that has wrapped.
func BenchmarkBatch(b *testing.B) {
	const items, batch = 1_000_000, 64
	st, err := Open(Options{Memory: 1024 * mib})
	check(b, err)
	defer st.Close()
	s := st.NewSession()
	defer s.Close()

	var names [batch][64]byte
	var keys [batch]Key
	var sink [64]byte
	rng, next := rand.NewPCG(1, 2), 0
	run := func(n int, pick func() int, op func(Key) Status) {
		for ; n > 0; n -= batch {
			for i := range names {
				le.PutUint64(names[i][56:], uint64(pick()))
			}
			for i := range keys {
				keys[i] = s.Key(names[i][:])
			}
			s.Prefetch(keys[:])
			for _, k := range keys {
				if status := op(k); status != OK {
					b.Fatal(status)
				}
			}
			s.Release()
		}
	}
	random := func() int { return int(rng.Uint64() >> 32 * items >> 32) }
	var it Item
	ops := map[string]func(Key) Status{
		"get": func(k Key) Status { status := s.Get(k, &it); copy(sink[:], it.Value); return status },
		"set": func(k Key) Status { it = Item{Value: sink[:]}; return s.Put(k, Set, &it) },
	}
	run(7*items, func() int { next++; return next % items }, ops["set"])
	for _, op := range []string{"get", "set"} {
		b.Run(op, func(b *testing.B) { run(b.N, random, ops[op]) })
	}
}
