package store

import (
	"sync"
	"time"

	"github.com/wirekv/wirekv/store/internal/segment"
)

// cleanerReserve is the free segments that writers leave to the cleaner. What
// survives one victim can need a new segment in WARM and another in COLD; the
// third covers what their ends waste.
const cleanerReserve = 3

// The cleaner turns used segments into free ones. It runs in the background to
// keep a few spare, and a writer that finds none runs it itself.
type cleaner struct {
	mu sync.Mutex
	st *Store
	s  *Session // pinned only while a segment is being walked

	warm, cold *segment.Head
	batch      []candidate

	// Evictions in a row that freed next to nothing: because all had been read,
	// and because all belonged to collections or transactions.
	strain, fruitless int
	desperate         bool

	exactCounts bool // the last process left the shards' counts right
}

func newCleaner(st *Store) *cleaner {
	return &cleaner{
		st: st, s: st.newSession(), batch: make([]candidate, 0, 32),
		warm: st.dram.NewHead(segment.Warm, 0), cold: st.dram.NewHead(segment.Cold, 0),
	}
}

func (c *cleaner) run() {
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	last := c.st.readClock()
	for {
		select {
		case <-c.st.stop:
			return
		case <-c.st.wake:
		case <-tick.C:
			// Due times are kept on the store's clock, so a step of the wall
			// clock makes those of absolute deadlines wrong.
			now := c.st.readClock()
			if (now.wall-now.steady)-(last.wall-last.steady) > 1000 {
				c.st.dram.ExpectAll()
			}
			last = now
			c.st.flushIfDue()
			c.fitIndex()
		}
		for !c.st.stopping() && c.tidy() {
		}
	}
}

func (st *Store) stopping() bool {
	select {
	case <-st.stop:
		return true
	default:
		return false
	}
}

// tidy does one piece of background work, and reports whether there was any.
func (c *cleaner) tidy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	dram := c.st.dram
	v := c.survey()
	spare := min(v.Segments/128, 8)
	switch {
	case dram.FreeCount() <= cleanerReserve+spare && c.step(v):
	case c.st.index.Wanted() > c.st.index.Rows() && c.growIndex():
	case v.Due != segment.None:
		c.sweep(v.Due)
	case v.Gain == dram.Size():
		c.compact(v.Emptiest) // reusing it first keeps the working set small
	default:
		return false
	}
	return true
}

// makeRoom returns true when a writer should try again to open a segment. await
// is from Head.Ensure. The caller must not be pinned.
func (c *cleaner) makeRoom(await uint64) bool {
	if await != 0 {
		c.st.epochs.Await(await)
		return true
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.st.dram.FreeCount() <= cleanerReserve {
		c.st.counts.directReclaims.Add(1)
	}
	return c.free(cleanerReserve + 1)
}

// free cleans until n segments are free.
func (c *cleaner) free(n int) bool {
	for c.st.dram.FreeCount() < n {
		if !c.step(c.survey()) {
			return false
		}
	}
	return true
}
