package resp

import (
	"math"

	"github.com/wirekv/wirekv/store"
	"github.com/wirekv/wirekv/store/collection"
)

// addOptions are those of ZADD.
type addOptions struct{ nx, xx, gt, lt, ch, incr bool }

// set takes note of an option, and reports whether word is one.
func (o *addOptions) set(word []byte) bool {
	switch {
	case is(word, "nx"):
		o.nx = true
	case is(word, "xx"):
		o.xx = true
	case is(word, "gt"):
		o.gt = true
	case is(word, "lt"):
		o.lt = true
	case is(word, "ch"):
		o.ch = true
	case is(word, "incr"):
		o.incr = true
	default:
		return false
	}
	return true
}

func zadd(c *call) error    { return c.addMembers(addOptions{}) }
func zincrby(c *call) error { return c.addMembers(addOptions{incr: true}) }

func (c *call) addMembers(o addOptions) error {
	pairs := c.args[2:]
	for len(pairs) > 0 && o.set(pairs[0]) {
		pairs = pairs[1:]
	}
	switch {
	case len(pairs) == 0 || len(pairs)%2 != 0:
		return errSyntax
	case o.nx && o.xx:
		return failure("ERR XX and NX options at the same time are not compatible")
	case o.nx && (o.gt || o.lt) || o.gt && o.lt:
		return failure("ERR GT, LT, and/or NX options at the same time are not compatible")
	case o.incr && len(pairs) > 2:
		return failure("ERR INCR option supports a single increment-element pair")
	}
	scores := make([]float64, 0, 16)
	for i := 0; i < len(pairs); i += 2 {
		c.spendOnBytes(len(pairs[i]))
		score, ok := parseFloat(pairs[i])
		if !ok {
			return errNotFloat
		}
		scores = append(scores, score)
	}
	k := c.key(1)
	object, err := c.open(k, store.SortedSetType)
	if err != nil {
		return err
	}
	if object == nil && !o.xx {
		object = c.tx.Create(k, store.SortedSetType)
	}

	counted := 0
	for i := 0; i < len(scores) && object != nil; i++ {
		z, member := collection.SortedSetOf(c.tx, object), pairs[2*i+1]
		c.spendOn(2)
		score, allowed := o.decide(z, member, scores[i])
		if math.IsNaN(score) {
			return failure("ERR resulting score is not a number (NaN)")
		}
		if !allowed {
			continue
		}
		if old, existed := z.Put(member, storedScore(score, z.Len() < maxListpackMembers)); !existed || o.ch && old != score {
			counted++
		}
		if o.incr {
			c.double(score)
			return nil
		}
	}
	if o.incr {
		c.null()
	} else {
		c.count(counted)
	}
	return nil
}

// storedScore drops the sign of a zero in a small set, as Redis does.
func storedScore(score float64, small bool) float64 {
	if score == 0 && small {
		return 0
	}
	return score
}

// decide returns the score that a member is to get, and whether it may.
func (o addOptions) decide(z collection.SortedSet, member []byte, score float64) (float64, bool) {
	if o == (addOptions{ch: o.ch}) {
		return score, true
	}
	old, exists := z.Score(member)
	if !exists || o.nx {
		return score, !exists && !o.xx
	}
	if o.incr {
		score += old
	}
	return score, (!o.gt || score > old) && (!o.lt || score < old)
}
