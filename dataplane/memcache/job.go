package memcache

import (
	"bytes"
	"context"

	"github.com/wirekv/wirekv/dataplane/internal/background"
)

const (
	// sliceSize is how much of a job's reply a Feed hands over, at the least.
	sliceSize = 64 << 10

	// datagramCopies is how many jobs of datagrams may hold a copy of a value at
	// once. Those of connections reserve their memory from the transport.
	datagramCopies = 1
)

// A job is a request that is too long for a worker, and so runs on a handler of
// the server's pool. Its bytes stay unconsumed, at the front of the input, until
// it has taken effect.
type job struct {
	request request // its end counts from that front
	longest int     // stored value that it may copy, or 0
	limit   int     // of a datagram's reply, or 0
	release func()  // of the input that holds its value, or nil
	running *background.Job

	// What the job leaves. The conversation clears tookEffect when it consumes the request.
	tookEffect, closing bool
	reply               []byte // what is left of it
	size                int    // of its memory
	tooLong             int    // the length of a value that it had no memory for
}

// prepareJob makes a job of r, which starts at pos. There is none if the
// conversation has to wait for memory first.
func (c *conversation) prepareJob(r *request, pos int) {
	longest := 0
	if c.waitsFor == copyingJob {
		// Only a Redis client can have stored more than MaxValue. A job finds that out.
		longest = max(c.config.MaxValue, c.longValue)
	}
	// To change a value takes the old one, the new one, and another try if a second
	// writer gets in between.
	size := 3 * longest
	if r.cmd.syntax == retrievalSyntax {
		size = longest
	}
	if !c.hasRoom(size) {
		return
	}
	j := &job{request: *r, longest: longest}
	c.longValue = 0
	r = &j.request
	r.end, r.args = r.end-pos, bytes.Clone(r.args)
	if name := r.key.Name(); len(name) > 0 {
		r.key = c.session.Key(bytes.Clone(name))
	}
	if c.peer.Retain != nil && len(r.value) > largeValue {
		j.release = c.peer.Retain()
	}
	if j.release == nil {
		r.value = bytes.Clone(r.value)
	}
	c.job = j
}

func (c *conversation) startJob() {
	j, wake, group, stopping := c.job, c.peer.Wake, c.streamJobs, &c.stopping
	var turns chan struct{}
	if c.connectionless {
		group = c.datagramJobs
		if j.longest > 0 {
			turns = c.server.copying
		}
	}
	j.running = group.Start(func(ctx context.Context, h *handler) {
		if turns != nil {
			turns <- struct{}{}
			defer func() { <-turns }()
		}
		if ctx.Err() == nil && !stopping.Load() {
			j.run(ctx, h)
		}
	}, func() {
		if j.release != nil {
			j.release()
		}
		wake()
	})
}

func (j *job) run(ctx context.Context, h *handler) {
	h.session.SetContext(ctx)
	h.running = j
	c := conversation{handler: h}
	j.reply = j.request.cmd.run(&c, &j.request, nil)
	if j.limit > 0 && len(j.reply) > j.limit {
		j.reply = bytes.Clone(j.reply[:j.limit+1]) // enough to be refused
	}
	j.tookEffect, j.closing, j.size, j.request.value = !h.pending, c.closing, cap(j.reply), nil
	h.session.SetContext(context.Background())
	h.running = nil
	h.forget()
	h.Release()
}

// collect consumes the request of a job that has ended, unless it has to run again,
// and appends up to most bytes of its reply. The job stays until that is all out.
func (c *conversation) collect(out []byte, most int) (consumed int, _ []byte) {
	j := c.job
	c.longValue = j.tooLong
	if j.tookEffect {
		j.tookEffect, c.closing = false, j.closing
		consumed = c.advance(&j.request)
		if c.config.HotKeys.Watched() {
			c.config.HotKeys.Note(0, j.request.key.Name(), false)
		}
		if c.verbose {
			c.logRequest(&j.request)
		}
	}
	n := min(most, len(j.reply))
	out, j.reply = append(out, j.reply[:n]...), j.reply[n:]
	if len(j.reply) == 0 {
		c.job = nil
	}
	return consumed, out
}

func (c *conversation) Settle(out []byte) (consumed int, reply []byte) {
	if c.job == nil {
		return 0, out
	}
	if !c.job.running.Done() {
		c.job.running.Cancel()
		c.job.running.Wait()
	}
	return c.collect(out, len(c.job.reply))
}

// Close cancels a job. One whose client has merely gone has been left to finish.
func (c *conversation) Close() {
	if c.job != nil && !c.job.running.Done() {
		c.job.running.Cancel()
	}
	c.job = nil
}

func (c *conversation) Held() int {
	if c.job == nil || !c.job.running.Done() {
		return 0
	}
	return c.job.size
}

// Overrun says nothing in binary, where a response needs a request, or in the
// middle of a reply.
func (c *conversation) Overrun() []byte {
	silent := c.dialect == binaryDialect || c.job != nil
	c.Close()
	if silent {
		return nil
	}
	return []byte(replyNoMemory)
}
