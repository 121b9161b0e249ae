package store

import (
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
	mu  fifoLock
	st  *Store
	t   *tier
	log *segment.Log // the tier's
	s   *Session     // pinned only while it works on records

	batch []candidate
	// Evictions in a row that freed next to nothing: because all had been read,
	// and because all belonged to collections or transactions.
	readStreak, protectedStreak int

	gained, stepsWithoutGain int // see livelocked

	sampled  uint32 // see anySegment
	gcSteps  int    // since a segment was last recycled
	recycled int
	// idleReads is how many more segments or shards may be read until the next tick,
	// for what may turn out to be nothing.
	idleReads int

	// In DRAM.
	stuckSince     time.Time // see mayTryAgain
	stuckAt        int
	gaveUp         bool
	warm, cold     *segment.Head
	promoting      []candidate
	promotingBytes []byte
	hand           int
	readsSeen      uint64

	// Below.
	arrivals, survivors *bundleWriter
	loaded              []byte // a copy of the segment that is being walked
	loadedFrom          segmentVersion
	nextWriteAt         time.Time
	wear                int64 // bytes written beyond maxAmplification

	// In the lowest tier.
	runs      []orphanRun
	name      []byte // of an orphan
	recounted int    // the last shard
}

// A fifoLock is granted in the order of asking, and can be waited for in a select.
type fifoLock chan struct{}

func (l fifoLock) Lock() { l <- struct{}{} }

func (l fifoLock) Unlock() { <-l }

func newCleaner(st *Store, t *tier) *cleaner {
	c := &cleaner{mu: make(fifoLock, 1), st: st, t: t, log: t.log, s: st.newSession(), batch: make([]candidate, 0, index.BatchSize)}
	if t.id == index.DRAM {
		c.warm, c.cold = t.log.NewHead(segment.Warm), t.log.NewHead(segment.Cold)
	} else {
		c.arrivals, c.survivors = &bundleWriter{c: c, reserve: lowerReserve}, &bundleWriter{c: c}
	}
	return c
}

func (c *cleaner) run() {
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	last := c.st.readClock()
	var y yielder
	onTick := func() {
		// Due times are kept on the store's clock, so a step of the wall
		// clock makes those of absolute deadlines wrong.
		now := c.st.readClock()
		if (now.wall-now.steady)-(last.wall-last.steady) > 1000 {
			c.log.ScheduleSweeps(segment.Anything)
		}
		last = now
		c.tick()
	}
	for {
		select {
		case <-c.st.stop:
			return
		case <-c.t.wake:
		case <-tick.C:
			onTick()
		}
		for !c.st.stopping() && c.backgroundStep() {
			y.yieldCPU()
			select {
			case <-tick.C:
				onTick()
			default:
			}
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
		st.writers.freed.Advance()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	now, age := st.steadyNow(), st.opts.DemoteAfter.Milliseconds()
	c.idleReads = 16
	if c.t.flash != nil {
		c.idleReads = 1
	}
	if c.t.lower == nil && st.orphans.lost.Swap(false) {
		st.suspectParts()
	}
	switch {
	case c.t.id == index.DRAM:
		c.fitIndex()
		if age > 0 && st.tiered() {
			c.log.SealBefore(now - age)
		}
		st.writers.room.Advance()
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

// backgroundStep does one step of background work, and reports whether there was any.
func (c *cleaner) backgroundStep() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	st := c.st
	inDRAM := c.t.id == index.DRAM
	// What fails may have changed the segments all the same, so each takes its own survey.
	switch {
	case !inDRAM && c.pull():
	case inDRAM && c.serveWriters():
	case c.keepSpare():
	case inDRAM && st.index.Wanted() > st.index.Rows() && st.canSpareSegment() && c.growIndex() == nil:
	case c.t.lower == nil && !inDRAM && c.evictForIndex():
	default:
		return c.idleStep(c.survey())
	}
	return true
}

func (c *cleaner) keepSpare() bool {
	v := c.survey()
	if c.t.id == index.DRAM && c.t.lower != nil {
		c.forgetReads(v)
	}
	return v.Count[segment.Free]+v.Count[segment.Move] <= cleanerReserve+c.spare(v.Segments) && c.step(v)
}

// idleStep is backgroundStep for what no writer waits for.
func (c *cleaner) idleStep(v segment.Survey) bool {
	switch {
	case v.Gain == c.log.Size() && c.compact(v.Emptiest): // reusing it first keeps the working set small
	case c.promote(), c.demoteOld(v), c.reap(), c.log.PrepareOne():
	case v.Due != segment.None && (c.t.flash == nil || c.idleReads > 0):
		if !c.sweep(v.Due) && c.t.flash != nil {
			c.idleReads--
		}
	case c.idleReads <= 0:
		return false
	case v.Suspect != segment.None:
		if !c.audit(v.Suspect) {
			c.idleReads--
		}
	case c.survivors != nil && c.survivors.holdsSuspect():
		c.survivors.flush(false)
		c.idleReads--
	case c.recountOne():
		c.idleReads--
	default:
		return false
	}
	return true
}

// hasGarbage reports whether the tier may count as live what is not.
func (c *cleaner) hasGarbage(v segment.Survey) bool {
	q := &c.st.orphans
	return v.Due != segment.None || v.Suspect != segment.None || c.t.lower == nil && (q.queued.Load() || q.lost.Load())
}

// collectGarbage removes some of that now, and reports whether it could.
func (c *cleaner) collectGarbage() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.t.flash != nil && c.t.flash.Stalled() {
		return false
	}
	reaped := 0
	for reaped < 64 && c.reap() {
		reaped++
	}
	switch v := c.log.Survey(c.st.steadyNow()); {
	case reaped > 0:
	case v.Due != segment.None:
		c.sweep(v.Due)
	case v.Suspect != segment.None:
		c.audit(v.Suspect)
	case c.t.lower == nil && c.st.orphans.lost.Swap(false):
		c.st.suspectParts()
	default:
		return !c.hasGarbage(v) // another has removed it
	}
	return true
}

// advance does a step towards one more free segment, and reports false if there is none.
func (c *cleaner) advance() bool {
	lower := c.t.lower
	switch v := c.survey(); {
	case v.Count[segment.Move] > 0:
		lower.cleaner.drain(false)
	case c.step(v):
	case c.survivors != nil && c.survivors.flush(false):
		return !c.livelocked(v)
	case lower != nil && lower.cleaner.drain(true):
	default:
		return false
	}
	return true
}

// free cleans until n segments are free, and reports whether they are.
func (c *cleaner) free(n int) bool {
	for c.log.FreeCount() < n && c.advance() {
	}
	return c.log.FreeCount() >= n
}
