package resp

import (
	"context"
	"errors"
	"slices"

	"github.com/wirekv/wirekv/store"
)

// An outcome is what has become of a request. Unless it is answered, it has
// changed nothing.
type outcome uint8

const (
	answered outcome = iota
	blocked          // it waits for another client, or for a pause to end: wait.go
	pending          // it waits for the store: delay.go
	tooLong          // it has to run in the background: task.go
	canceled         // in the background
)

// notQuick is what a quick function returns for a request that needs run.
const notQuick = store.NotStored

// A checkpoint is a call as it stood before its transaction.
type checkpoint struct {
	cmd     *command
	args    [][]byte
	reply   int
	db      int
	resp3   bool
	caching bool
	ceiling int
	name    string
	counts  counts
}

// answer runs a request that stands alone.
func (c *call) answer(r *request) outcome {
	c.ceiling = min(len(c.out)+maxReply, c.outLimit)
	meter := &c.meters[r.cmd.id]
	began := meter.begin()
	status := notQuick
	if r.cmd.quick != nil && c.conn.tracker == nil && !c.inBackground && c.session.Worked() <= longBatch {
		status = r.cmd.quick(c, r)
	}
	if status == store.OK {
		c.counts[processed]++
		c.bill(meter, meter.elapsed(began))
		return answered
	}
	if c.inPlace {
		// The arguments have to outlive the reply.
		c.out, c.inPlace = c.spill[:0], false
	}
	c.checkpoint(r)
	switch status {
	case store.Pending, store.TooLong, store.Stalled, store.Unreadable:
	default:
		status = c.transact(r)
	}
	if status != store.OK || c.void != nil {
		c.busy += meter.elapsed(began)
		return c.takeBack(status)
	}
	c.conclude()
	if c.failed {
		meter.counts[failures]++
	}
	c.bill(meter, meter.elapsed(began))
	return answered
}

func (c *call) transact(r *request) store.Status {
	c.killed = nil
	switch {
	case !c.inBackground && (c.worked() > longBatch || r.cmd.has(slow) || r.cmd.has(noStore) && len(r.args) > maxControlArgs):
		return store.TooLong
	case c.inBackground && c.ctx.Err() != nil:
		return store.Canceled
	case r.cmd.has(noStore):
		c.attempt(nil)
		return store.OK
	}
	status := c.session.Transact(c.attemptFunc)
	c.tx = nil
	if t := c.conn.tracker; t != nil {
		c.server.tracking.settle(t, status == store.OK)
	}
	if c.killed != nil {
		// Otherwise a run that was stopped for two reasons would be made again.
		c.void = c.killed
		return store.OK
	}
	return status
}

// takeBack undoes an attempt that has not committed. If another would fare no
// better, it answers with an error.
func (c *call) takeBack(status store.Status) outcome {
	err := c.void
	c.rewind()
	switch status {
	case store.Pending:
		return pending
	case store.TooLong:
		return tooLong
	case store.Canceled:
		return canceled
	case store.OK:
		if errors.Is(err, errBlocked) {
			return blocked
		}
		if errors.Is(err, context.Canceled) {
			return canceled
		}
	case store.Stalled, store.Unreadable:
		err = errStalled
	case store.TooLarge:
		err = errTooLarge
	default:
		err = errNoMemory
	}
	c.reject(c.cmd, err)
	c.conclude()
	return answered
}

// conclude follows the last attempt at a request.
func (c *call) conclude() {
	if c.before.cmd == execCommand && c.conn.queue != nil {
		c.conn.discard()
	}
	if len(c.effects) > 0 {
		c.runEffects()
	}
	if c.onTrial() {
		c.keepCounts()
	}
}

// attempt is one run of a transaction. It reports whether to commit.
func (c *call) attempt(tx *store.Tx) bool {
	if c.killed != nil {
		return false
	}
	c.rewind()
	c.tx = tx
	c.failed = !c.invoke(c.cmd, c.args)
	return c.mayCommit()
}

// mayCommit ends a run.
func (c *call) mayCommit() bool {
	if c.void == nil && c.full() {
		c.void = c.errLongReply()
	}
	if c.void != nil || c.tx == nil {
		return c.void == nil
	}
	if !c.grows {
		c.tx.Exempt()
	}
	if c.writes {
		for range c.tx.Changes {
			c.counts[changes]++
		}
	}
	if t := c.conn.tracker; t != nil && t.NoLoop {
		c.server.tracking.expect(t, c.tx)
	}
	return true
}

func (c *call) checkpoint(r *request) {
	b, t := &c.before, c.conn.tracker
	b.cmd, b.args, b.reply, b.db, b.resp3, b.name, b.counts = r.cmd, r.args, len(c.out), c.db, c.resp3, c.name, c.counts
	b.ceiling, b.caching = c.ceiling, t != nil && t.caching
}

func (c *call) rewind() {
	b := &c.before
	c.cmd, c.args, c.out, c.db, c.resp3, c.name, c.counts = b.cmd, b.args, c.out[:b.reply], b.db, b.resp3, b.name, b.counts
	c.nested, c.scripted, c.grows, c.writes, c.void = false, false, false, false, nil
	c.effects, c.expected = c.effects[:0], c.expected[:0]
	if t := c.conn.tracker; t != nil {
		t.caching = b.caching
	}
	c.limitReply(b.ceiling)
	if c.onTrial() {
		c.dropCounts()
	}
}

// invoke runs a command within the call's transaction and appends its reply.
// It returns false if that is an error.
func (c *call) invoke(cmd *command, args [][]byte) bool {
	c.cmd, c.args = cmd, args
	c.grows, c.writes = c.grows || cmd.has(denyOOM), c.writes || cmd.has(write)
	if cmd.has(slow) {
		c.spend(longWork)
	}
	c.spendOn(len(args))
	if c.server.tiered && c.tx != nil && len(args) > manyKeys && (c.scripted || !c.nested) {
		c.expect([]request{{cmd: cmd, args: args}})
	}
	if t := c.conn.tracker; t != nil {
		c.trackReads(t, cmd, args)
	}
	start := len(c.out)
	c.counts[processed]++
	err := cmd.run(c)
	if err != nil {
		c.out = c.out[:start]
		c.refuse(err)
	}
	return err == nil
}

// invokeTimed is invoke for one command of several in a transaction.
func (c *call) invokeTimed(cmd *command, args [][]byte) {
	meter := c.try(cmd)
	began := meter.begin()
	if !c.invoke(cmd, args) {
		meter.trial[failures]++
	}
	meter.trial[calls]++
	meter.trial[nanoseconds] += uint64(meter.elapsed(began))
}

// refuse replies with an error.
func (c *call) refuse(err error) {
	c.countError(err)
	c.fail(err)
}

// reject is refuse for a request that has not run. cmd is nil if it is unknown.
func (c *call) reject(cmd *command, err error) {
	if cmd != nil && !cmd.has(absent) {
		c.try(cmd).trial[rejections]++
	}
	c.refuse(err)
	if c.tx == nil {
		c.keepCounts()
	}
}

// abort voids the whole transaction, even from within EXEC or a script: nothing
// is written, and err is the only reply.
func (c *call) abort(err error) error {
	c.void = err
	return err
}

func (c *call) runEffects() {
	c.busy = c.worked() // Release starts the store's count again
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
