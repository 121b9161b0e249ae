package kernel

import (
	"testing"

	"github.com/wirekv/wirekv/bpf"
	"github.com/wirekv/wirekv/dataplane/offload"
)

func TestTheProgramCountsOnlyWhenAsked(t *testing.T) {
	r, got := newRig(t, 1), map[string]uint64{}
	put := func(key string) { r.cache.Put(&offload.Copy{Key: r.session.Key([]byte(key))}) }
	hit := func(key string, times int) {
		for get := read(bpf.TextGet, key, 0); times > 0; times-- {
			if r.kernel(get) == nil {
				t.Fatalf("%s is not served", key)
			}
		}
	}
	note := func(name []byte, n uint64) { got[string(name)] += n }
	put("hot")
	put("idle")
	hit("idle", 5)

	r.cache.Count(note)
	put("dropped")
	hit("dropped", 14) // exact so far
	r.cache.Drop(r.session.Key([]byte("dropped")))
	const rounds, each = 16, 500
	for range rounds {
		hit("hot", each)
		r.cache.Count(note)
	}
	r.cache.Count(nil)
	// A quarter is over six standard deviations.
	if len(got) != 2 || got["dropped"] != 14 || got["hot"] < rounds*each*3/4 || got["hot"] > rounds*each*5/4 {
		t.Errorf("got %v", got)
	}

	hit("hot", 5)
	p := placeOf([]byte("hot"), 1)
	for _, mark := range r.cache.blocks[0].shared.buckets[p.bucket].served {
		if mark > 1 {
			t.Errorf("a mark has risen to %d at rest", mark)
		}
	}
}
