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
	c.s.timed = false
	now := c.s.time()
	done := c.log.BeginSweep(id, now.steady)
	var ahead forecast
	c.visit(c.t, id, func(r record.Record) bool {
		if st.flushed(r) {
			return done == 0
		}
		d := Deadline(r.Deadline())
		if d == Never {
			return false
		}
		at := d.steady(now)
		if at > now.steady {
			ahead.add(at-now.steady, weight(r, c.log.Size()))
		}
		return at <= now.steady && (done == 0 || at > done || d&onWall != 0)
	}, func(r *candidate, _ index.Slot) bool {
		if !c.reclaim(r) {
			c.log.ExpectAgain(id, now.steady+100)
		}
		return true
	})
	if wait, ok := ahead.next(c.log.Size() / 32); ok {
		c.log.Expect(id, now.steady+wait)
	}
}

// sweepAll returns when the index has no flushed record of the tier.
func (c *cleaner) sweepAll() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.arrivals != nil {
		c.flushOutlets()
	}
	c.log.ExpectAll()
	first, end := c.log.Bounds()
	for id := first; id < end; id++ {
		if c.log.Queue(id) != segment.Free {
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
