package store

import (
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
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
	// 80%, and the 1/32 of a segment that may have expired without a sweep.
	keepPercent = 84

	// patience is how many evictions in a row may free next to nothing before an
	// item needs one more read to survive. It bounds a writer's wait when all
	// was read.
	patience = 8
)

// survey looks at the log, and ages HOT.
func (c *cleaner) survey() segment.Survey {
	for {
		v := c.log.Survey(c.st.steadyNow())
		if v.Sealed[segment.Hot]*100 <= v.Segments*hotPercent {
			c.noteHeadroom(v)
			return v
		}
		c.log.Cool(v.Oldest[segment.Hot])
	}
}

// step does the next thing that brings a free segment nearer, and reports false
// if there is none. Dead and expired records go before any live one.
func (c *cleaner) step(v segment.Survey) bool {
	size := c.log.Size()
	mayGo := !c.st.opts.NoEvict || c.t.lower.accepts()
	mustKeep := !mayGo || v.Live*100 < int64(v.Segments)*int64(size)*keepPercent
	switch {
	case c.t.flash != nil && c.t.flash.Stalled():
		return false
	case v.Gain >= size/4:
		return c.compact(v.Emptiest)
	case v.Due != segment.None:
		c.sweep(v.Due)
		return true
	case mustKeep && v.Gain >= size/32:
		return c.compact(v.Emptiest)
	}
	victim := c.victim(v)
	if !mayGo || victim == segment.None {
		return false
	}
	if c.t.lower == nil {
		c.st.index.SetGhostWindow(v.Records)
	}
	return c.evict(victim, v.Segments)
}

// relieveIndex evicts from the last tier when the index is full before that is.
func (c *cleaner) relieveIndex(v segment.Survey) bool {
	victim := c.victim(v)
	return victim != segment.None && !c.st.opts.NoEvict && !c.st.indexMayGrow() && c.st.index.Crowded() && c.evict(victim, v.Segments)
}

func (c *cleaner) victim(v segment.Survey) segment.ID {
	probation, warm := v.Oldest[segment.Cold], v.Oldest[segment.Warm]
	if probation == segment.None {
		probation = v.Oldest[segment.Hot]
	}
	switch {
	case c.strain%patience == patience-1 && v.Newest[segment.Cold] != segment.None:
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

// compact recycles a segment and keeps all that is live in it.
func (c *cleaner) compact(id segment.ID) bool {
	from := c.log.Queue(id)
	return c.recycle(id, func(slot index.Slot) (segment.Queue, int) {
		if from == segment.Warm || slot.Hits() > 0 {
			return segment.Warm, slot.Hits()
		}
		return segment.Cold, 0
	}).ok
}

// evict recycles a segment and keeps what was read. The rest goes to the next
// tier, if there is one.
func (c *cleaner) evict(id segment.ID, segments int) bool {
	from, needed := c.log.Queue(id), c.hitsNeeded()
	c.desperate = c.fruitless > segments
	unread := segment.Move
	if !c.t.lower.accepts() {
		if unread = segment.Free; c.st.opts.NoEvict {
			return false
		}
	}
	y := c.recycle(id, func(slot index.Slot) (segment.Queue, int) {
		switch {
		case slot.Hits() < needed:
			return unread, 0
		case from == segment.Warm:
			return segment.Warm, slot.Hits() - 1
		}
		return segment.Warm, 0
	})
	switch size := c.log.Size(); {
	case y.earned+y.spared <= size-size/8:
		c.strain, c.fruitless = 0, 0
	case y.earned > y.spared:
		c.strain++
	default:
		c.fruitless++
	}
	if c.fruitless > 2*segments {
		c.fruitless = 0
		return false // a transaction holds all that there is
	}
	return y.ok
}

func (c *cleaner) hitsNeeded() int { return 1 + c.strain/patience }

// sheltered reports whether a record stays although it was not read. Parts share
// the fate of their root. Pages wait for it, so that a cold page does not cost a
// hot collection, until a whole round has found nothing else to evict.
func (c *cleaner) sheltered(r record.Record) bool {
	if !r.Kind().IsPart() {
		return false
	}
	o := c.s.ownerOf(r)
	return o.intent || o.root != nil && !c.desperate && (o.paged || o.place.Hits() >= c.hitsNeeded())
}
