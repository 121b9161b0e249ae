package device

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
)

// A Read fetches one record from flash. It reads the page that the record starts
// in, which is all of it unless it is longer than a page.
type Read struct {
	Offset int64
	Salt   uint32

	// The outcome, once the group is done.
	Record record.Record
	Err    error

	group     *Group
	started   time.Time
	buf, page []byte
	done      bool // under group.mu
	abandoned bool // likewise; it timed out, and the engine still has it
}

// Reusable reports whether the read can be started again.
func (r *Read) Reusable() bool { return !r.abandoned }

func (r *Read) pageOffset() int64 { return r.Offset &^ (Page - 1) }

// A Group is reads that one request waits for. It can be used again when done.
type Group struct {
	mu       sync.Mutex
	device   *Flash
	reads    []*Read
	left     int
	wake     func()
	deadline time.Time
	timer    *time.Timer
}

// Done reports whether every read has its outcome.
func (g *Group) Done() bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.left == 0
}

// Start begins reads, and calls wake when all have ended or timed out.
func (d *Flash) Start(g *Group, reads []*Read, wake func()) {
	now, stalled := time.Now(), d.Stalled()
	g.mu.Lock()
	for _, r := range reads {
		if r.page == nil {
			r.page = Buffer(Page)
		}
		r.group, r.started, r.buf, r.done, r.Record, r.Err = g, now, r.page, false, nil, ErrStalled
	}
	if stalled {
		g.mu.Unlock()
		wake()
		return
	}
	g.device, g.reads, g.left, g.wake = d, append(g.reads[:0], reads...), len(reads), wake
	// A long queue is no stall.
	patience := d.Timeout + time.Duration(len(reads))*time.Millisecond
	if g.deadline = now.Add(patience); g.timer == nil {
		g.timer = time.AfterFunc(patience, g.expire)
	} else {
		g.timer.Reset(patience)
	}
	g.mu.Unlock()

	if d.Hook == nil {
		d.engine.start(reads...)
		return
	}
	for _, r := range reads {
		go func() {
			if err := d.Hook(OpRead); err != nil {
				d.arrived(r, 0, err)
			} else {
				d.engine.start(r)
			}
		}()
	}
}

// arrived takes n bytes in r's buffer, or an error.
func (d *Flash) arrived(r *Read, n int, err error) {
	var found record.Record
	at := int(r.Offset - r.pageOffset())
	switch {
	case err != nil:
	case n < len(r.buf):
		err = errShort
	case at+record.MinSize > n:
		err = ErrCorrupt
	default:
		need := mem.RoundUp(at+record.Record(r.buf[at:]).Size(), Page)
		if need > n && n == Page && r.pageOffset()+int64(need) <= d.Size {
			r.buf = Buffer(need)
			d.engine.start(r)
			return
		}
		found, err = verify(r.buf[at:], r.Salt)
	}
	d.latency.add(time.Since(r.started))

	g := r.group
	g.mu.Lock()
	if r.abandoned {
		g.mu.Unlock()
		d.overdue.Add(-1)
		return
	}
	r.Record, r.Err, r.done = found, wrap("read", r.Offset, err), true
	g.left--
	g.finish()
}

func (g *Group) expire() {
	g.mu.Lock()
	if g.left == 0 || time.Now().Before(g.deadline) {
		g.mu.Unlock()
		return // it fired for the group's last use
	}
	for _, r := range g.reads {
		r.abandoned = !r.done
	}
	g.device.overdue.Add(int32(g.left))
	g.left = 0
	g.finish()
}

// finish unlocks the group, and wakes its owner if it is done.
func (g *Group) finish() {
	wake, done := g.wake, g.left == 0
	if done {
		g.timer.Stop()
		clear(g.reads) // an idle group must not keep their pages alive
	}
	g.mu.Unlock()
	if done {
		wake()
	}
}

// Histogram counts durations. Bucket i has those under 2^i microseconds that no
// earlier one has, and the last all the rest.
type Histogram struct {
	Buckets [24]atomic.Uint64
	Total   atomic.Int64 // nanoseconds
}

func (h *Histogram) add(d time.Duration) {
	h.Buckets[min(bits.Len64(uint64(d.Microseconds())), len(h.Buckets)-1)].Add(1)
	h.Total.Add(int64(d))
}
