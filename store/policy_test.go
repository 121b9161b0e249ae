package store

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestNothingIsEvictedBelowFourFifths(t *testing.T) {
	for _, size := range []int{10, 1000, 30_000, 300_000} {
		r := newRig(t, Options{Memory: 16 * mib, manual: true})
		items := 0
		for ; ; items++ {
			if items%(1+20_000/size) == 0 {
				if s := r.st.Stats(); (s.Bytes+s.IndexBytes+int64(size))*100 > s.Memory*79 {
					break
				}
			}
			r.set(items, size)
		}
		rng := rand.New(rand.NewPCG(1, 1))
		for range items {
			r.set(rng.IntN(items), size)
		}
		if n := r.count(0, items); n != items {
			t.Errorf("values of %d bytes: %d of %d are left", size, n, items)
		}
	}
}

func TestExpiredItemsGoBeforeLiveOnes(t *testing.T) {
	r := newRig(t, Options{Memory: 8 * mib, manual: true})
	rng := rand.New(rand.NewPCG(1, 1))
	// Half the memory for good, mixed with ten times it that lasts a little while.
	for i := range 80_000 {
		if i%20 == 0 {
			r.set(i/20, 1000)
		}
		r.setUntil(10_000+i, 1000, r.After(time.Duration(1+rng.IntN(3000))*time.Millisecond))
		r.clock.Advance(time.Millisecond)
	}
	if n, stats := r.count(0, 4000), r.st.Stats(); n != 4000 || stats.Evictions != 0 {
		t.Errorf("%d of 4000 are left, after %d evictions", n, stats.Evictions)
	}
	r.clock.Advance(time.Minute)
	r.settle()
	if r.st.Stats().Items != 4000 {
		t.Errorf("%d items after the sweeps, want 4000", r.st.Stats().Items)
	}
}

func TestScanDoesNotEvictWhatIsRead(t *testing.T) {
	r := newRig(t, Options{Memory: 8 * mib, manual: true})
	r.fill(0, 3000, 1000)
	r.count(0, 3000)
	r.fill(10_000, 25_000, 1000)
	if n := r.count(0, 3000); n != 3000 {
		t.Errorf("%d of 3000 outlived a scan of twice the memory", n)
	}
}

func TestWritersGetRoomWhenEverythingIsRead(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib, manual: true})
	for i := range 20_000 {
		r.set(i, 1000)
		for range 3 {
			if !r.has(i) {
				t.Fatalf("item %d is gone at once", i)
			}
		}
	}
	audit(t, r.st)
}

func TestIndexFollowsTheItemCount(t *testing.T) {
	r := newRig(t, Options{Memory: 16 * mib, manual: true})
	empty := r.st.Stats().IndexBytes
	for i := range 300_000 {
		r.Put(r.Key(le.AppendUint32(nil, uint32(i))), Set, new(Item))
	}
	r.Release()
	if s := r.st.Stats(); s.Items != 300_000 || s.IndexBytes > 12*s.Items {
		t.Errorf("%d bytes of index for %d items", s.IndexBytes, s.Items)
	}
	r.fill(0, 2000, 20_000)
	r.settle()
	if r.st.Stats().IndexBytes > 2*empty {
		t.Errorf("the index keeps %d bytes for %d items", r.st.Stats().IndexBytes, r.st.Stats().Items)
	}
	audit(t, r.st)
}

func TestNoEvictRefusesAndRecovers(t *testing.T) {
	r := newRig(t, Options{Memory: 16 * mib, NoEvict: true})
	n := 0
	for ; r.Put(r.key(n), Set, &Item{Value: pattern(uint64(n), 1000)}) == OK; n++ {
	}
	if r.Put(r.key(0), SetOrKeep, &Item{Value: make([]byte, 50_000)}) != NoMemory || r.count(0, n) != n || n*1044 < 16*mib*8/10 {
		t.Fatalf("%d items went in, and %d are there", n, r.count(0, n))
	}
	for i := 0; i < n; i += 10 {
		r.Delete(r.key(i), 0)
	}
	r.fill(n, n+n/12, 1000)
}

func TestTheIndexOfAFullStoreLeavesItsMargin(t *testing.T) {
	r := newRig(t, Options{Memory: 4 * mib, NoEvict: true})
	st := r.st
	st.cleaner.mu.Lock() // it falls behind
	for n := 0; r.Put(r.key(n), Set, &Item{Value: pattern(uint64(n), 700)}) == OK; n++ {
	}
	r.Release()
	st.cleaner.mu.Unlock()
	if st.index.Wanted() == 0 {
		t.Fatal("the index does not want to grow")
	}
	for st.cleaner.backgroundStep() {
	}
	st.recountHeadroom(0)
	if over := st.admitted.Load() - st.allowed.Load(); over > 0 {
		t.Errorf("%d bytes of the margin are gone", over)
	}
}

func TestValueSizes(t *testing.T) {
	r := newRig(t, Options{Memory: 8 * mib})
	for i, size := range []int{0, 1, r.st.chunkSize, r.st.chunkSize + 1, mib} {
		var it Item
		r.set(i, size)
		if !r.has(i) || r.Get(r.key(i), &it) != OK || len(it.Value) != size {
			t.Errorf("%d bytes came back as %d", size, len(it.Value))
		}
	}
	if r.Put(r.key(1), Set, &Item{Value: make([]byte, mib+1)}) != TooLarge || r.has(1) {
		t.Error("a value over the limit must be refused, and the old one gone")
	}
	long := make([]byte, MaxKey+1)
	if r.Put(r.Key(long), Set, new(Item)) != TooLarge {
		t.Error("a key over the limit was taken")
	}
	r.transact(func(tx *Tx) { buildIn(tx, r.Key(long[:MaxKey]), 1, 3, 5000) })
}

func TestDeadlinesAcrossClockSteps(t *testing.T) {
	r := newRig(t, Options{Memory: mib, manual: true})
	r.setUntil(1, 1, r.After(time.Minute))
	r.setUntil(2, 1, At(testStart.Add(time.Minute)))
	r.clock.Step(time.Hour)
	if !r.has(1) || r.has(2) {
		t.Error("a step must end the absolute deadline, and not the relative one")
	}
	r.clock.Step(-2 * time.Hour)
	r.clock.Advance(time.Minute)
	if r.has(1) {
		t.Error("a step back lengthened a TTL")
	}
}

func TestFlushGenerationsWrap(t *testing.T) {
	r := newRig(t, Options{Memory: mib, manual: true})
	r.set(1, 10)
	for range 4096 {
		check(t, r.st.Flush(Never))
	}
	if r.has(1) {
		t.Error("an item came back with its generation")
	}
}

func TestPlainCallsDoNotAllocate(t *testing.T) {
	if testing.Short() {
		t.Skip("the race detector allocates")
	}
	r := newRig(t, Options{Memory: 4 * mib, manual: true})
	keys, value := []Key{r.key(1), r.key(2)}, pattern(1, 200)
	if n := testing.AllocsPerRun(50_000, func() {
		var it Item
		r.Prefetch(keys)
		r.Put(keys[0], Set, &Item{Value: value})
		r.Get(keys[0], &it)
		r.Put(keys[0], Append, &Item{Value: value})
		r.Touch(keys[0], r.After(time.Hour), &it)
		r.Delete(keys[0], 0)
		r.Release()
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
