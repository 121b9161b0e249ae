package resp

import (
	"errors"
	"slices"

	"github.com/wirekv/wirekv/store"
)

// A checkpoint is a call as it stood before its transaction.
type checkpoint struct {
	cmd    *command
	args   [][]byte
	reply  int
	db     int
	resp3  bool
	name   string
	counts counts
}

// answer runs a request that stands alone. It returns false if it is blocked,
// or has to wait for the store.
func (c *call) answer(r *request) bool {
	c.ceiling, c.spilled = min(len(c.out)+maxReply, c.outLimit), false
	tracker := c.conn.tracker
	if r.cmd.quick != nil && tracker == nil && r.cmd.quick(c, r) {
		c.counts[processed]++
		return true
	}
	if c.pending = c.session.Pending(); c.pending {
		return false
	}
	if c.inPlace {
		// The arguments have to outlive the reply.
		c.out, c.inPlace = c.spill[:0], false
	}
	c.before = checkpoint{r.cmd, r.args, len(c.out), c.db, c.resp3, c.name, c.counts}
	status := store.OK
	if r.cmd.has(noStore) {
		c.attempt(nil)
	} else {
		status = c.session.Transact(c.attemptFunc)
	}
	if tracker != nil {
		c.server.tracking.settle(tracker, status == store.OK)
	}
	switch status {
	case store.OK:
	case store.Pending:
		c.rewind()
		c.tx, c.pending = nil, true
		return false
	case store.TooLarge:
		c.void = errTooLarge
	default:
		c.void = errNoMemory
	}
	if err := c.void; err != nil {
		if c.rewind(); errors.Is(err, errBlocked) {
			return false
		}
		c.refuse(err)
	}
	if r.cmd == execCommand && c.conn.queue != nil {
		c.conn.discard()
	}
	c.tx = nil
	c.runEffects()
	return true
}

// attempt is one run of a transaction. It reports whether to commit.
func (c *call) attempt(tx *store.Tx) bool {
	c.rewind()
	c.tx = tx
	c.invoke(c.cmd, c.args)
	if c.void == nil && c.full() {
		c.void = errLongReply
	}
	if tx != nil && !c.grows {
		tx.Exempt()
	}
	if t := c.conn.tracker; t != nil && t.NoLoop && tx != nil && c.void == nil {
		c.server.tracking.expect(t, tx)
	}
	return c.void == nil
}

func (c *call) rewind() {
	b := &c.before
	c.cmd, c.args, c.out, c.db, c.resp3, c.name, c.counts = b.cmd, b.args, c.out[:b.reply], b.db, b.resp3, b.name, b.counts
	c.spilled, c.nested, c.scripted, c.grows, c.void, c.effects = false, false, false, false, nil, c.effects[:0]
}

// invoke runs a command within the call's transaction and appends its reply.
func (c *call) invoke(cmd *command, args [][]byte) {
	c.cmd, c.args, c.grows = cmd, args, c.grows || cmd.has(denyOOM)
	start := len(c.out)
	c.counts[processed]++
	if t := c.conn.tracker; t != nil {
		c.trackReads(t, cmd, args)
	}
	if err := cmd.run(c); err != nil {
		c.out = c.out[:start]
		c.refuse(err)
	}
}

func (c *call) refuse(err error) {
	c.counts[errorReplies]++
	c.fail(err)
}

// abort voids the whole transaction, even from within EXEC or a script: nothing
// is written, and err is the only reply.
func (c *call) abort(err error) error {
	c.void = err
	return err
}

func (c *call) runEffects() {
	if len(c.effects) == 0 {
		return
	}
	c.session.Release()
	for _, effect := range c.effects {
		effect()
	}
	c.effects = nil
}

// reserve makes room for a quick reply of n bytes.
func (c *call) reserve(n int) {
	if c.inPlace && cap(c.out) < n {
		c.out, c.inPlace = slices.Grow(c.spill[:0], n), false
	}
}
