package store

import (
	"testing"
	"time"
)

// newCrowdedRig has an index that is as large as it may be, and full, over a
// flash tier with room to spare. It returns the number of items written.
func newCrowdedRig(t *testing.T) (*rig, int) {
	r, _ := newFlashRig(t, Options{Memory: 2 * mib, manual: true})
	n := 0
	for ; r.st.counts.evictions.Load() == 0; n++ {
		r.set(n, 1)
	}
	if r.st.indexMayGrow() || r.tier(1).FreeSegments < 20 {
		t.Fatalf("after %d items, it is not the index that is full", n)
	}
	return r, n
}

func TestFullIndexMakesRoomBesideTransactions(t *testing.T) {
	r, n := newCrowdedRig(t)
	evict := func(more uint64, held claimSet) {
		for goal := r.st.counts.evictions.Load() + more; r.st.counts.evictions.Load() < goal; n++ {
			if !held.has(claimOf(r.key(n).hash)) {
				r.set(n, 1)
			}
		}
	}
	some := claimSet{0xffff}
	r.st.claims.acquire(&some)
	evict(200, some)
	r.st.claims.release(&some)

	// With nearly every rival claimed, the writer has to wait.
	most := everyClaim
	most[0] &^= 3
	r.st.claims.acquire(&most)
	released := make(chan struct{})
	time.AfterFunc(200*time.Millisecond, func() { r.st.claims.release(&most); close(released) })
	evict(5, most)
	<-released
}

func TestShrinkingMemoryEvictsFromFlashToShrinkTheIndex(t *testing.T) {
	r, n := newCrowdedRig(t)
	if err := r.st.SetMemory(5 * mib / 4); err != nil {
		t.Fatal(err)
	}
	stats := r.st.Stats()
	if stats.Items < int64(n)/3 || stats.IndexBytes > stats.Memory*3/4 {
		t.Errorf("%d of %d items are left, in an index of %d bytes", stats.Items, n, stats.IndexBytes)
	}
	if kept := r.count(n-1000, n); kept < 990 {
		t.Errorf("%d of the newest 1000 items are left", kept)
	}
	r.fill(n, n+1000, 1000)
}
