package store

import (
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// The policy is S3-FIFO over segments. HOT and COLD together are its small
// queue, where an item is on probation; WARM is its main queue.
//
//	writes ─► HOT ─► COLD ─► unread: evicted, leaving a ghost
//	                  └─ read, or back from a ghost ─► WARM ─► unread: evicted
//	                                                    ▲ └─ read again ─┘
//
// A segment passes from HOT to COLD by changing its label. Its read items move
// to WARM when it is recycled, since a copy made earlier would free nothing.
const (
	hotPercent       = 5
	probationPercent = 10

	// Nothing is evicted while live records fill less than keepPercent. That is
	// 80%, and the 1/32 of a segment that may have expired without a sweep. Flash
	// does without that allowance, which would cost it a fifth more wear.
	keepPercent      = 84
	flashKeepPercent = 80

	// evictionsPerHit is how many evictions in a row may free next to nothing before an
	// item needs one more read to survive. It bounds a writer's wait when all
	// was read.
	evictionsPerHit = 8

	// maxGCSteps is how many steps of garbage collection (sweeps and reaps) may come before
	// a segment is freed, if one can be by eviction. It too bounds a writer's wait.
	maxGCSteps = 32
)

// survey looks at the log, and ages HOT.
func (c *cleaner) survey() segment.Survey {
	for {
		v := c.st.survey(c.t)
		if v.Sealed[segment.Hot]*100 <= v.Segments*hotPercent {
			return v
		}
		c.log.Cool(v.Oldest[segment.Hot])
	}
}

// step does the next thing that brings a free segment nearer, and reports false
// if there is none. Dead and expired records go before any live one.
func (c *cleaner) step(v segment.Survey) bool {
	size, keep, worthwhile, sweepCost := c.log.Size(), int64(keepPercent), 4, 1
	if c.t.flash != nil {
		keep, worthwhile, sweepCost = flashKeepPercent, 3, maxGCSteps
	}
	mayGo := !c.st.opts.NoEvict || c.t.lower.accepts()
	mustKeep := !mayGo || v.Live*100 < int64(v.Segments)*int64(size)*keep
	if c.survivors != nil && c.survivors.bundle == nil && v.Gains < int64(size) {
		v.Gain = 0 // a bundle that was stored part-filled would be the next to be compacted
	}
	mayCollect := !mayGo || c.gcSteps < maxGCSteps
	switch {
	case c.t.flash != nil && c.t.flash.Stalled():
		return false
	case v.Gain < size/worthwhile && mayCollect && c.reap():
		c.gcSteps++
		return true // the queue is finite, so this is no livelock
	case c.livelocked(v):
		return false
	case v.Gain >= size/worthwhile:
		return c.compact(v.Emptiest)
	case v.Due != segment.None && mayCollect:
		if !c.sweep(v.Due) {
			c.gcSteps += sweepCost
		}
		return true
	case mustKeep && v.Gain >= size/32, !mayGo && v.Gain >= size/128:
		return c.compact(v.Emptiest)
	}
	victim := c.victim(v)
	if !mayGo || victim == segment.None {
		return false
	}
	if c.t.lower == nil {
		c.st.index.SetGhostWindow(v.Records)
	}
	return c.evict(victim, v)
}

// livelocked counts a step, and reports whether there have been several for each
// segment, without one segment being gained. Whoever waits for one then gets an error.
func (c *cleaner) livelocked(v segment.Survey) bool {
	gained := c.log.Consumed() + v.Count[segment.Free] + v.Count[segment.Move] + v.Count[segment.Draining]
	c.stepsWithoutGain++
	stuck := gained <= c.gained && c.stepsWithoutGain > 8*v.Segments+256
	if gained > c.gained || stuck {
		c.gained, c.stepsWithoutGain = gained, 0
	}
	return stuck
}

// evictForIndex evicts from the last tier when the index is full before that is.
func (c *cleaner) evictForIndex() bool {
	if c.st.opts.NoEvict || c.st.indexMayGrow() || !c.st.index.Crowded() {
		return false
	}
	v := c.survey()
	victim := c.victim(v)
	return victim != segment.None && c.evict(victim, v)
}

func (c *cleaner) victim(v segment.Survey) segment.ID {
	probation, warm := v.Oldest[segment.Cold], v.Oldest[segment.Warm]
	if probation == segment.None {
		probation = v.Oldest[segment.Hot]
	}
	if c.protectedStreak%4 == 3 {
		// The oldest segments are full of one item that stays, so look elsewhere.
		if id := c.anySegment(); id != segment.None {
			return id
		}
	}
	switch {
	case c.readStreak%evictionsPerHit == evictionsPerHit-1 && v.Newest[segment.Cold] != segment.None:
		return v.Newest[segment.Cold] // something unread, before anything that was read
	case warm == segment.None:
		return probation
	case probation == segment.None:
		return warm
	case (v.Sealed[segment.Hot]+v.Sealed[segment.Cold])*100 < v.Segments*probationPercent:
		return warm
	}
	return probation
}

// anySegment returns a sealed segment of WARM or COLD, a different one each time.
func (c *cleaner) anySegment() segment.ID {
	first, end := c.log.Bounds()
	for range 8 {
		c.sampled += 0x9e37_79b9 // the golden ratio spreads the samples evenly
		id := first + segment.ID(uint64(c.sampled)*uint64(end-first)>>32)
		if q := c.log.Queue(id); (q == segment.Warm || q == segment.Cold) && !c.log.Busy(id) {
			return id
		}
	}
	return segment.None
}

// compact recycles a segment and keeps all that is live in it.
func (c *cleaner) compact(id segment.ID) bool {
	from := c.log.Queue(id)
	return c.recycle(id, protection{}, func(slot index.Slot) (segment.Queue, int) {
		if from == segment.Warm || slot.Hits() > 0 {
			return segment.Warm, slot.Hits()
		}
		return segment.Cold, 0
	}).ok
}

// evict recycles a segment and keeps what was read. The rest goes to the next
// tier, if there is one.
func (c *cleaner) evict(id segment.ID, v segment.Survey) bool {
	from, used, p := c.log.Queue(id), c.log.Used(id), c.protectionFor(id, v)
	unread := segment.Move
	if !c.t.lower.accepts() {
		unread = segment.Free
	}
	if unread == segment.Free && c.st.opts.NoEvict {
		return false
	}
	result := recycleResult{kept: used, ok: true}
	if unread == segment.Free && c.allProtected(&p) {
		c.log.Enqueue(id, segment.Warm)
	} else {
		result = c.recycle(id, p, func(slot index.Slot) (segment.Queue, int) {
			switch {
			case slot.Hits() < p.hits:
				return unread, 0
			case from == segment.Warm:
				return segment.Warm, slot.Hits() - 1
			}
			return segment.Warm, 0
		})
	}
	switch {
	case result.kept <= used-used/8:
		c.readStreak, c.protectedStreak = 0, 0
	case result.overBudget: // room is on its way, in other segments
		c.protectedStreak = 0
	case result.retained > result.protected:
		c.readStreak++
	default:
		c.protectedStreak++
	}
	if c.protectedStreak > int(protectNothing)*evictionsPerLevel(v)+v.Segments {
		c.protectedStreak = 0
		return false // writes that are under way hold all that there is
	}
	return result.ok
}
