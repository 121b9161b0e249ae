package resp

import (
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
	c.limitReply(min(len(c.out)+maxReply, c.outLimit))
	meter := &c.meters[r.cmd.id]
	began := meter.begin()
	status := notQuick
	if r.cmd.quick != nil && c.conn.tracker == nil && !c.inBackground {
		status = r.cmd.quick(c, r)
	}
	if status == store.OK {
		c.counts[processed]++
		meter.counts[calls]++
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
	result := c.conclude(status)
	if result == answered {
		c.bill(meter, meter.elapsed(began))
	} else {
		c.busy += meter.elapsed(began)
	}
	return result
}

func (c *call) transact(r *request) store.Status {
	c.killed = nil
	switch {
	case !c.inBackground && (c.busy > longBatch || r.cmd.has(slow) || r.cmd.has(noStore) && len(r.args) > maxControlArgs):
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

// conclude keeps the reply and the effects of the last attempt, or takes them back.
func (c *call) conclude(status store.Status) outcome {
	result, err := answered, c.void
	switch status {
	case store.OK:
		if errors.Is(err, errBlocked) {
			result = blocked
		}
	case store.Pending:
		result = pending
	case store.TooLong:
		result = tooLong
	case store.Canceled:
		result = canceled
	case store.Stalled, store.Unreadable:
		err = errStalled
	case store.TooLarge:
		err = errTooLarge
	default:
		err = errNoMemory
	}
	if result != answered {
		c.rewind()
		return result
	}
	if err != nil {
		c.rewind()
		c.reject(c.cmd, err)
	}
	if c.before.cmd == execCommand && c.conn.queue != nil {
		c.conn.discard()
	}
	c.runEffects()
	c.keepCounts()
	return answered
}

// attempt is one run of a transaction. It reports whether to commit.
func (c *call) attempt(tx *store.Tx) bool {
	if c.killed != nil {
		return false
	}
	c.rewind()
	c.tx = tx
	c.invoke(c.cmd, c.args)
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
	t := c.conn.tracker
	c.before = checkpoint{r.cmd, r.args, len(c.out), c.db, c.resp3, t != nil && t.caching, c.ceiling, c.name, c.counts}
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
	c.dropCounts()
}

// invoke runs a command within the call's transaction and appends its reply.
func (c *call) invoke(cmd *command, args [][]byte) {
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
	start, meter := len(c.out), c.try(cmd)
	c.counts[processed]++
	meter.trial[calls]++
	if err := cmd.run(c); err != nil {
		meter.trial[failures]++
		c.out = c.out[:start]
		c.refuse(err)
	}
}

// invokeTimed is invoke for one command of several in a transaction.
func (c *call) invokeTimed(cmd *command, args [][]byte) {
	meter := &c.meters[cmd.id]
	began := meter.begin()
	c.invoke(cmd, args)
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
