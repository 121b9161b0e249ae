// Package load sends a workload to a memcached server and checks each reply.
//
// One goroutine does everything, in turns: it issues the requests that are due,
// sends them as a batch, takes the replies that have come, and gives up on
// those that are overdue. It allocates nothing on the way, since a generator
// that costs more than the server measures itself.
package load

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/wirekv/wirekv/tools/internal/mctext"
	"github.com/wirekv/wirekv/tools/internal/workload"
)

// A carrier moves the requests of a run and reports their fate to it.
type carrier interface {
	// issue queues the next request, if there is room for one.
	issue(due time.Duration) bool
	// flush sends what is queued.
	flush() error
	// receive handles what has arrived, and reports whether anything had.
	receive() (bool, error)
	// expire gives up on overdue requests.
	expire()
	// nap blocks until something arrives, for a millisecond at most.
	nap()
	close()
}

const (
	// burst bounds the requests issued in one turn, so that replies are taken
	// and timed promptly.
	burst = 64
	// patience is how long the loop spins before it naps. A generator that
	// sleeps has to be woken, at the server's expense.
	patience = 2 * time.Millisecond
	never    = time.Duration(math.MaxInt64)
)

type run struct {
	Config
	Counts
	start   time.Time
	now     time.Duration // since start, as of the last tick
	lastEnd time.Duration // when the last reply came
	busy    time.Duration
	latency *hdrhistogram.Histogram
	live    *live
	// severed is set once no request can be sent any more.
	severed bool
}

// Run generates the load on the calling goroutine. Cancelling ctx ends the run
// early, with a result. What the server does wrong is in the result, and is no
// error.
func Run(ctx context.Context, cfg Config) (Result, error) {
	if err := cfg.Validate(); err != nil {
		return Result{}, err
	}
	r := &run{Config: cfg.withDefaults(), latency: newHistogram(3)}
	var c carrier
	if err := r.Within(func() (err error) { c, err = r.open(ctx); return err }); err != nil {
		return Result{}, err
	}
	defer c.close()
	if r.Progress != nil {
		r.live = startLive(r.Progress)
		defer r.live.stop()
	}
	return r.loop(ctx, c)
}

// Preload stores the first keys of cfg.Items at cfg.Target, over TCP.
func Preload(ctx context.Context, cfg Config, keys uint64) error {
	_, largest := cfg.Items.ValueSizes()
	r, err := Run(ctx, Config{
		Target: cfg.Target, Within: cfg.Within, Transport: TCP, Requests: keys, Timeout: 30 * time.Second,
		Items: cfg.Items, Source: &workload.Sweep{Items: cfg.Items, Class: workload.SetExisting},
		Flows: 4, Depth: min(256, 1+(4<<20)/(largest+1)),
	})
	if err = cmp.Or(err, ctx.Err()); err != nil {
		return fmt.Errorf("preloading: %w", err)
	}
	if r.Stored != keys {
		return fmt.Errorf("preloading: %d of %d items were stored (%d refused, %d unanswered, %d wrong replies)",
			r.Stored, keys, r.Refused, r.Lost, r.Wrong)
	}
	return nil
}

func (r *run) open(ctx context.Context) (carrier, error) {
	if r.Transport == TCP {
		return dialStreams(ctx, r)
	}
	open := openSockets
	if r.Transport == XDP {
		open = openXDP
	}
	l, err := open(r.Target, r.Flows)
	if err != nil {
		return nil, err
	}
	return newDatagrams(r, l), nil
}

func (r *run) loop(ctx context.Context, c carrier) (Result, error) {
	end, quota := cmp.Or(r.Duration, never), cmp.Or(r.Requests, math.MaxUint64)
	var issued uint64
	var lastWork, lastCheck time.Duration
	r.start = time.Now()
	for {
		began, worked := r.now, false
		due := r.due(issued)
		for n := 0; n < burst && issued < quota && due < end && due <= r.now && c.issue(due); n++ {
			issued++
			due, worked = r.due(issued), true
		}
		if err := c.flush(); err != nil {
			return Result{}, err
		}
		received, err := c.receive()
		if err != nil {
			return Result{}, err
		}
		if r.tick(); worked || received {
			r.busy += r.now - began
			lastWork = r.now
		} else if r.now-lastWork > patience && (due <= began || due-r.now > patience) {
			c.nap()
			r.tick()
		}

		if r.now-lastCheck > 100*time.Microsecond {
			lastCheck = r.now
			c.expire()
			r.live.report(r)
			if ctx.Err() != nil {
				end = min(end, r.now)
			}
		}
		if r.severed {
			end = min(end, r.now)
		}
		// A backlog gets one timeout to drain, and no more.
		if r.severed || r.now-r.Timeout > end {
			r.Unsent += max(issued, min(quota, uint64(math.Ceil(end.Seconds()*r.Rate)))) - issued
			quota = issued
		}
		if issued == quota || due >= end && r.now >= end {
			end = min(end, r.now)
			if r.Sent == r.Answered+r.Lost {
				return summarise(r.Counts, r.latency, max(end, r.lastEnd), r.busy), nil
			}
		}
	}
}

// due returns when request n ought to leave. Latency counts from then, so a
// stall is charged to every request that it delays and not only to those that
// were in flight.
func (r *run) due(n uint64) time.Duration {
	if r.Rate == 0 {
		return r.now
	}
	return time.Duration(float64(n) * 1e9 / r.Rate)
}

func (r *run) tick() { r.now = time.Since(r.start) }

// A pending request has been sent and awaits its reply.
type pending struct {
	mctext.Request
	due, sent time.Duration
}

// answered records a reply that arrived at the last tick.
func (r *run) answered(p *pending, v mctext.Verdict) {
	r.Answered++
	switch {
	case v == mctext.Refused:
		r.Refused++
	case v != mctext.Right:
		r.Wrong++
	case r.Echo, r.Command != nil:
	case p.Class.Writes():
		r.Stored++
	default:
		r.Hits += uint64(p.Hits())
		r.Misses += uint64(len(p.IDs) - p.Hits())
	}
	r.lastEnd = r.now
	// Clamped to the histograms' range, a value cannot be refused.
	took := int64(min(r.now-p.due, time.Hour))
	_ = r.latency.RecordValue(took)
	if r.live != nil {
		_ = r.live.latency.RecordValue(took)
	}
}

// idRoom returns a function that hands out room for the keys of n requests.
func (r *run) idRoom(n int) func() []workload.ID {
	ids := make([]workload.ID, n*r.Width)
	return func() []workload.ID {
		room := ids[:0:r.Width]
		ids = ids[r.Width:]
		return room
	}
}
