package resp

// What a conversation holds for its client counts against the budget that CONFIG
// calls maxmemory-clients. The transport keeps that, and adds its own buffers.

const (
	errOverrun    failure = "OOM clients hold more than 'maxmemory-clients', and this one holds the most: closing the connection"
	errOverBudget failure = "OOM command not allowed when its reply would exceed 'maxmemory-clients'."
)

// budget returns the limit, or 0 if there is none.
func (s *Server) budget() int64 {
	if s.config.Budget == nil {
		return 0
	}
	return s.config.Budget.Limit()
}

// Held makes a conversation a dataplane.Holder.
func (v *conversation) Held() int {
	switch {
	case v.task == nil:
		return v.holdings()
	case v.running():
		return int(v.task.held.Load())
	}
	return v.holdings() + len(v.task.reply)
}

// holdings returns the bytes of queued commands and watched keys.
func (v *conversation) holdings() int {
	if v.queue == nil || v.queue.spoiled {
		return v.watchBytes
	}
	return v.watchBytes + v.queue.size
}

// Overrun returns no error in the middle of a reply, where the client would take
// it for data.
func (v *conversation) Overrun() []byte {
	v.client.killed.Store(true)
	midReply := v.task != nil && v.task.sent > 0
	if v.running() {
		v.task.job.Cancel()
	} else {
		v.task, v.queue = nil, nil
	}
	v.server.evictedClients.Add(1)
	if midReply {
		return nil
	}
	return []byte("-" + errOverrun + "\r\n")
}

// errLongReply names the limit that a reply has passed.
func (c *call) errLongReply() error {
	if c.conn.client != nil && c.outLimit < maxReply {
		return errOverBudget
	}
	return errLongReply
}

// replyStepWork is about what it takes to write replyStep bytes of short strings.
const replyStepWork = 250 * elementWork

// growing precedes each step of a long reply, and a string of n bytes.
func (c *call) growing(n int) {
	c.spend(replyStepWork)
	c.spendOnBytes(n / 2)
	const reportEvery = 1 << 20
	if size := len(c.out) + n; c.replyGrown != nil && size/reportEvery > max(len(c.out)-replyStep, 0)/reportEvery {
		c.replyGrown(size)
	}
}
