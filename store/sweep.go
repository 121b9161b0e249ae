package store

import (
	"math/bits"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// sweep takes a segment's expired and flushed records out of the index, which
// makes their space count as dead, and decides when to come again.
func (c *cleaner) sweep(id segment.ID) {
	st := c.st
	now := c.s.time()
	done := st.dram.BeginSweep(id, now.steady)
	var ahead forecast
	c.visit(id, func(r record.Record) bool {
		if st.flushed(r) {
			return done == 0
		}
		d := Deadline(r.Deadline())
		if d == Never {
			return false
		}
		at := d.steady(now)
		if at > now.steady {
			ahead.add(at-now.steady, weight(r, st.dram.Size()))
		}
		return at <= now.steady && (done == 0 || at > done || d&onWall != 0)
	}, func(r *candidate, _ index.Slot) bool {
		if !c.reclaim(r) {
			st.dram.ExpectAgain(id, now.steady+100)
		}
		return true
	})
	if wait, ok := ahead.next(st.dram.Size() / 32); ok {
		st.dram.Expect(id, now.steady+wait)
	}
}

// sweepAll returns when no flushed record is in the index.
func (c *cleaner) sweepAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.st.dram.ExpectAll()
	first, end := c.st.dram.Bounds()
	for id := first; id < end; id++ {
		if c.st.dram.Queue(id) != segment.Free {
			c.sweep(id)
		}
	}
}

// A forecast is a histogram of the bytes that will expire, by the milliseconds
// until then, in eight steps to a power of two.
type forecast struct {
	bytes          [64 * 8]int
	soonest, final int64
}

func (f *forecast) add(wait int64, size int) {
	shift := max(bits.Len64(uint64(wait))-4, 0)
	f.bytes[shift*8+int(wait>>shift)] += size
	if f.final == 0 || wait < f.soonest {
		f.soonest = wait
	}
	f.final = max(f.final, wait)
}

// next returns how long the next sweep can wait: until worthwhile bytes may have
// expired, or a minute after the first has, or until all have.
func (f *forecast) next(worthwhile int) (wait int64, ok bool) {
	wait = min(f.final, f.soonest+60_000)
	for i, n := range f.bytes {
		if worthwhile -= n; worthwhile <= 0 {
			shift := max(i/8-1, 0)
			wait = min(wait, max(int64(i-shift*8)<<shift, f.soonest))
			break
		}
	}
	return wait, f.final != 0
}
