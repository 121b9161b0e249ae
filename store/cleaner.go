package store

import (
	"sync"
	"time"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// cleanerReserve is the free segments that writers leave to the cleaner. What
// survives one victim can need a new segment in WARM and another in COLD; the
// third covers what their ends waste.
const cleanerReserve = 3

// A cleaner turns a tier's used segments into free ones. It runs in the
// background to keep a few spare, and a writer that finds none runs it itself.
// It may take the lock of the cleaner below while it holds its own.
type cleaner struct {
	mu  sync.Mutex
	st  *Store
	t   *tier
	log *segment.Log // the tier's
	s   *Session     // pinned only while it works on records

	batch []candidate
	// Evictions in a row that freed next to nothing: because all had been read,
	// and because all belonged to collections or transactions.
	strain, fruitless int
	desperate         bool

	// In DRAM.
	warm, cold  *segment.Head
	rising      []candidate
	risingBytes []byte
	hand        int
	readsSeen   uint64

	// Below.
	arrivals, survivors *outlet
	loaded              []byte // a copy of the segment that is being walked
	paidUntil           time.Time
	maySweep            bool
}

func newCleaner(st *Store, t *tier) *cleaner {
	c := &cleaner{st: st, t: t, log: t.log, s: st.newSession(), batch: make([]candidate, 0, index.BatchSize), maySweep: true}
	if t.id == index.DRAM {
		c.warm, c.cold = t.log.NewHead(segment.Warm, 0), t.log.NewHead(segment.Cold, 0)
	} else {
		c.arrivals, c.survivors = &outlet{c: c, reserve: lowerReserve}, &outlet{c: c}
	}
	return c
}

func (c *cleaner) run() {
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	last := c.st.readClock()
	for {
		select {
		case <-c.st.stop:
			return
		case <-c.t.wake:
		case <-tick.C:
			// Due times are kept on the store's clock, so a step of the wall
			// clock makes those of absolute deadlines wrong.
			now := c.st.readClock()
			if (now.wall-now.steady)-(last.wall-last.steady) > 1000 {
				c.log.ExpectAll()
			}
			last = now
			c.tick()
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

// tick does what depends on time alone.
func (c *cleaner) tick() {
	st := c.st
	if c.t.id == index.DRAM {
		st.flushIfDue()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	now, age := st.steadyNow(), st.opts.DemoteAfter.Milliseconds()
	c.maySweep = true
	switch {
	case c.t.id == index.DRAM:
		c.fitIndex()
		if age > 0 && st.tiered() {
			c.log.SealBefore(now - age)
		}
		st.writers.wake()
	case age > 0 && c.arrivals.opened < now-1000:
		c.arrivals.flush(false)
	}
}

// spare returns how many segments beyond the reserve should be free, or about to.
func (c *cleaner) spare(segments int) int {
	n := min(segments/128, 8)
	if c.t.id != index.DRAM {
		n += 2
	}
	if lower := c.t.lower; lower != nil { // to write into while the device does
		n += max(min(4+lower.log.Size()/c.log.Size(), segments/16), 1)
	}
	return n
}

// tidy does one piece of background work, and reports whether there was any.
func (c *cleaner) tidy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	st, v := c.st, c.survey()
	inDRAM := c.t.id == index.DRAM
	switch {
	case !inDRAM && c.pull():
	case v.Count[segment.Free]+v.Count[segment.Move] <= cleanerReserve+c.spare(v.Segments) && c.step(v):
	case inDRAM && st.tiered() && c.relieveWriters(v):
	case inDRAM && st.index.Wanted() > st.index.Rows() && c.growIndex():
	case c.t.lower == nil && !inDRAM && c.relieveIndex(v):
	case v.Gain == c.log.Size() && c.compact(v.Emptiest): // reusing it first keeps the working set small
	case c.promote(), c.demoteOld(v), c.reap(), c.log.PrepareOne():
	case v.Due != segment.None && c.maySweep:
		// Sweeping flash means reading it, so that goes slowly unless room is short.
		c.maySweep = c.t.flash == nil || v.Flushed
		c.sweep(v.Due)
	default:
		return false
	}
	return true
}

// relieveWriters wakes the parked writers if there is room, or if none is on its
// way and none can be made. It reports whether it made some.
func (c *cleaner) relieveWriters(v segment.Survey) (made bool) {
	w := &c.st.writers
	c.forgetReads(v)
	if v.Count[segment.Move] > 0 {
		return false
	}
	want := cleanerReserve + c.spare(v.Segments)
	short := c.log.FreeCount() < want
	made = short && c.free(want)
	w.hopeless.Store(short && !made)
	w.wake()
	return made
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
	if c.log.FreeCount() <= cleanerReserve {
		c.st.counts.directReclaims.Add(1)
	}
	return c.free(cleanerReserve + 1)
}

// free cleans until n segments are free.
func (c *cleaner) free(n int) bool {
	lower := c.t.lower
	for c.log.FreeCount() < n {
		switch v := c.survey(); {
		case v.Count[segment.Move] > 0:
			lower.cleaner.drain(false)
		case c.step(v):
		case c.survivors != nil && c.survivors.flush(false):
		case lower != nil && lower.cleaner.drain(true):
		default:
			return c.log.FreeCount() >= n
		}
	}
	return true
}
