package resp

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/wirekv/wirekv/store"
	"github.com/wirekv/wirekv/store/collection"
)

func init() {
	const grows = write | denyOOM
	keys, targetAndKeys := noKeys.counted(1), oneKey.counted(2)
	register("sorted-set",
		row("zunion", -3, readOnly, keys, combine(union, weighted), "Returns the union of sorted sets."),
		row("zinter", -3, readOnly, keys, combine(intersection, weighted), "Returns the intersection of sorted sets."),
		row("zdiff", -3, readOnly, keys, combine(difference, 0), "Returns the members of a sorted set that others lack."),
		row("zunionstore", -4, grows, targetAndKeys, combine(union, weighted|storing), "Stores the union of sorted sets."),
		row("zinterstore", -4, grows, targetAndKeys, combine(intersection, weighted|storing),
			"Stores the intersection of sorted sets."),
		row("zdiffstore", -4, grows, targetAndKeys, combine(difference, storing),
			"Stores the members of a sorted set that others lack."),
		row("zintercard", -3, readOnly, keys, zintercard, "Counts the intersection of sorted sets."),
	)
}

type combination uint8

const (
	weighted combination = 1 << iota // takes WEIGHTS and AGGREGATE
	storing                          // its first argument is where the result goes
)

// countedOperands opens the keys after their number, which is argument i.
func (c *call) countedOperands(i int) ([]operand, error) {
	n, err := c.intArg(i)
	switch {
	case err != nil:
		return nil, err
	case n < 1:
		return nil, failf("ERR at least 1 input key is needed for '%s' command", c.cmd.name)
	case n > int64(len(c.args)-i-1):
		return nil, errSyntax
	}
	return c.operands(c.args[i+1:][:n], true)
}

func combine(op operation, how combination) func(*call) error {
	return func(c *call) error {
		i := 1
		if how&storing != 0 {
			i++
		}
		inputs, err := c.countedOperands(i)
		if err != nil {
			return err
		}
		join, withScores := aggregate(sumScores), false
		for i += 1 + len(inputs); i < len(c.args); i++ {
			switch left := len(c.args) - i - 1; {
			case how&weighted != 0 && c.is(i, "weights") && left >= len(inputs):
				for j := range inputs {
					var ok bool
					i++
					if inputs[j].weight, ok = parseFloat(c.args[i]); !ok {
						return failure("ERR weight value is not a float")
					}
				}
			case how&weighted != 0 && c.is(i, "aggregate") && left > 0:
				i++
				if join = aggregateNamed(c.args[i]); join == nil {
					return errSyntax
				}
			case how&storing == 0 && c.is(i, "withscores"):
				withScores = true
			default:
				return errSyntax
			}
		}

		result := op(inputs, join)
		slices.SortFunc(result, c.compareScored)
		if how&storing != 0 {
			c.storeScored(c.key(1), result)
			return nil
		}
		c.tuples(len(result), withScores)
		for _, s := range result {
			c.scoredMember(s.member, s.score, withScores)
		}
		return nil
	}
}

// aggregateNamed does without min and max, which would let a NaN through.
func aggregateNamed(name []byte) aggregate {
	switch {
	case is(name, "sum"):
		return sumScores
	case is(name, "min"):
		return func(a, b float64) float64 {
			if b < a {
				return b
			}
			return a
		}
	case is(name, "max"):
		return func(a, b float64) float64 {
			if b > a {
				return b
			}
			return a
		}
	}
	return nil
}

// compareWork is about what a sort takes for each comparison.
const compareWork = 20 * time.Nanosecond

func (c *call) compareScored(a, b scored) int {
	c.spendOnComparing(a.member, b.member)
	if order := cmp.Compare(a.score, b.score); order != 0 {
		return order
	}
	return bytes.Compare(a.member, b.member)
}

func (c *call) spendOnComparing(a, b []byte) {
	c.spend(compareWork)
	c.spendOnBytes(min(len(a), len(b)) / 16)
}

// storeScored replaces a key with a sorted set, and replies with its size.
func (c *call) storeScored(k store.Key, members []scored) {
	z := collection.SortedSetOf(c.tx, c.tx.Create(k, store.SortedSetType))
	small := len(members) <= maxListpackMembers &&
		!slices.ContainsFunc(members, func(s scored) bool { return len(s.member) > maxListpackElement })
	for _, s := range members {
		c.spendOn(3)
		z.Put(s.member, storedScore(s.score, small))
	}
	c.prune(k, len(members))
	c.count(len(members))
}

func zintercard(c *call) error {
	inputs, err := c.countedOperands(1)
	if err != nil {
		return err
	}
	limit, err := c.limitArgs(2 + len(inputs))
	if err == nil {
		c.countIntersection(inputs, limit)
	}
	return err
}
