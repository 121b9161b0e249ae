package device

import (
	"math/bits"
	"sync/atomic"
	"time"
)

// Histogram counts durations. Bucket i has those under 2^i microseconds that no
// earlier one has, and the last all the rest.
type Histogram struct {
	Buckets [24]atomic.Uint64
	Total   atomic.Int64 // nanoseconds
}

func (h *Histogram) add(d time.Duration) {
	h.Buckets[min(bits.Len64(uint64(d.Microseconds())), len(h.Buckets)-1)].Add(1)
	h.Total.Add(int64(d))
}
