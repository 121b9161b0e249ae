package resp

import (
	"bytes"

	"github.com/wirekv/wirekv/store"
	"github.com/wirekv/wirekv/store/collection"
)

// A streak is pipelined requests that follow each other and work on elements of
// one collection. They share a transaction, so the root and whatever pages they
// have in common are written once, and their cache misses overlap. No client can
// tell, since no reply leaves before the commit.

// streaks reports whether a command can be part of a streak.
func (cmd *command) streaks() bool {
	switch cmd.group {
	case "list", "hash", "set", "sorted-set":
		return cmd.has(fast) && cmd.keys.first == 1 && cmd.keys.last == 1
	}
	return false
}

// streakAt returns the streak at the front of some requests, or nil.
func streakAt(requests []request) []request {
	n := 0
	for n < len(requests) && requests[n].keyed && requests[n].cmd.streaking && bytes.Equal(requests[n].args[1], requests[0].args[1]) {
		n++
	}
	if n < 2 {
		return nil
	}
	return requests[:n]
}

// answerStreak runs requests until the reply reaches limit, and returns how many.
// That is 0 if they are pending, or are to be run one by one: the store refuses
// them, or they take too long together.
func (c *call) answerStreak(streak []request, limit int) (ran int, _ outcome) {
	began := clock()
	c.ceiling = min(len(c.out)+maxReply, c.outLimit)
	c.checkpoint(&streak[0])
	status := c.session.Transact(func(tx *store.Tx) bool {
		c.rewind()
		c.tx = tx
		c.lookAhead(streak)
		for ran = 0; ran < len(streak) && len(c.out) < limit && c.void == nil; ran++ {
			c.invokeTimed(streak[ran].cmd, streak[ran].args)
		}
		return c.mayCommit()
	})
	c.tx = nil
	c.busy += clock() - began
	if status == store.OK && c.void == nil {
		c.conclude()
		return ran, answered
	}
	c.rewind()
	if status == store.Pending {
		return 0, pending
	}
	return 0, answered
}

// lookAhead prefetches the elements that a streak is likely to need.
func (c *call) lookAhead(streak []request) {
	o := c.tx.Peek(c.key(1))
	if o == nil || o.Type() == store.StringType || o.Type() == store.ListType {
		return
	}
	if first, end := o.Span(0); first == end {
		return
	}
	elements, scores := make([][]byte, 0, batchSize), make([]float64, 0, batchSize)
	for i := range streak {
		args := streak[i].args
		if o.Type() == store.SortedSetType && len(args) == 4 && streak[i].cmd.has(denyOOM) {
			score, _ := parseFloat(args[2])
			elements, scores = append(elements, args[3]), append(scores, score)
		} else if len(args) > 2 {
			elements = append(elements, args[2])
		}
	}
	switch o.Type() {
	case store.HashType:
		collection.HashOf(c.tx, o).Prefetch(elements)
	case store.SetType:
		collection.SetOf(c.tx, o).Prefetch(elements)
	default:
		collection.SortedSetOf(c.tx, o).Prefetch(elements, scores)
	}
}
