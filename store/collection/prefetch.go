package collection

// In a large collection most of a command's time goes to waiting for memory.
// Where the next few commands are known, their waits can overlap.

// maxPrefetch is the most elements that a Prefetch method looks at.
const maxPrefetch = 32

// fewPages stay in the processor's caches by themselves.
const fewPages = 64

// Prefetch starts loading what it takes to find some keys.
func (t table) Prefetch(keys [][]byte) {
	if t.buckets() <= fewPages {
		return
	}
	pages := make([]uint32, 0, maxPrefetch)
	for _, key := range keys[:min(len(keys), maxPrefetch)] {
		bucket, _ := bucketOf(t.hash(key), t.buckets())
		pages = append(pages, bucket)
	}
	t.prefetchBuckets(pages)
}

func (t table) prefetchBuckets(pages []uint32) {
	t.obj.Prefetch(mainSeries, pages, t.bytes()/int(t.buckets())*5/4)
}

// Prefetch starts loading what it takes to find some members, and if there are
// scores, to move the members there.
func (z SortedSet) Prefetch(members [][]byte, scores []float64) {
	z.members().Prefetch(members)
	if z.members().buckets() <= fewPages || len(scores) == 0 {
		return
	}
	places := append(make([]float64, 0, 2*maxPrefetch), scores[:min(len(scores), maxPrefetch)]...)
	for _, member := range members[:min(len(members), maxPrefetch)] {
		if old, ok := z.Score(member); ok {
			places = append(places, old)
		}
	}
	pages := make([]uint32, 2*maxPrefetch)[:len(places)] // each starts at the top
	for range z.node(top)[levelAt] {
		for i, score := range places {
			node := z.node(pages[i])
			pages[i] = childOf(node, childrenBelow(node, score)-1)
		}
		z.obj.Prefetch(sideSeries, pages, maxInnerWidth*innerEntrySize)
	}
}
