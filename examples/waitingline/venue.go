package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/client"
)

// A venue has made-up crowds, cameras and phones.
type venue struct {
	lines, phones int
	frame         time.Duration
}

// simulate runs them until ctx ends, and prints the screen of one phone.
func (v venue) simulate(ctx context.Context, c *client.Client, out io.Writer) error {
	if _, err := c.Do(ctx, "PING"); err != nil {
		return fmt.Errorf("is wirekv running there, with -U? %w", err)
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var wg sync.WaitGroup
	var reports, looks, lost atomic.Int64
	var failure atomic.Pointer[error]
	every := func(period time.Duration, done *atomic.Int64, act func() error) {
		wg.Go(func() {
			for ticks := time.Tick(period); ctx.Err() == nil; {
				switch err := act(); {
				case err == nil:
					done.Add(1)
				case errors.Is(err, client.ErrTimeout):
					lost.Add(1)
				case ctx.Err() == nil:
					failure.Store(&err)
					stop()
				}
				select {
				case <-ticks:
				case <-ctx.Done():
				}
			}
		})
	}

	for line := range v.lines {
		cam, next := &camera{client: c, key: lineKey(line)}, int64(0)
		every(v.frame, &reports, func() error {
			// People are put off by a long line, and each counter has its own pace.
			var joined []person
			if rand.IntN(40) > len(cam.people) {
				next++
				joined = []person{{next, time.Now().UnixMilli(), 10 + rand.IntN(70), 140 + rand.IntN(60), 1 + rand.IntN(4)}}
			}
			left := 0
			if len(cam.people) > 0 && rand.IntN(v.lines+2) <= line {
				left = 1
			}
			return cam.report(ctx, joined, left)
		})
	}
	for phone := range v.phones {
		var shown time.Time
		every(5*v.frame, &looks, func() error {
			all, err := look(ctx, c, v.lines, time.Now())
			if err == nil && phone == 0 && time.Since(shown) >= time.Second {
				shown = time.Now()
				show(out, all)
			}
			return err
		})
	}
	wg.Wait()
	fmt.Fprintf(out, "%d reports from cameras, %d looks from phones, %d timed out\n", reports.Load(), looks.Load(), lost.Load())
	if err := failure.Load(); err != nil {
		return *err
	}
	return nil
}

func show(out io.Writer, all []status) {
	best := 0
	for line, s := range all {
		fmt.Fprintf(out, "line %d: %2d waiting, %4.1f s | ", line, s.length, s.wait.Seconds())
		if s.wait < all[best].wait {
			best = line
		}
	}
	fmt.Fprintln(out, "go to line", best)
}
