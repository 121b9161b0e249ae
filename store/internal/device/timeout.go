package device

import (
	"sync/atomic"
	"time"
)

// A time-out is counted in ticks, each of which is set only when the last one has
// been handled. However long the process or its machine is paused, that costs one
// tick, and so is never taken for the device's silence.
const (
	ticksPerTimeout = 8
	// slowFactor is how many time-outs an access may take on a device that is
	// completing others.
	slowFactor = 10
)

// A countdown is the time-out of one access.
type countdown struct {
	completed    uint64 // by the device, at the last tick
	quiet, total int    // ticks
}

// tick reports whether the time is up, given how many accesses have completed.
func (c *countdown) tick(completed uint64) bool {
	if completed != c.completed {
		c.completed, c.quiet = completed, 0
	}
	c.quiet++
	c.total++
	return c.quiet > ticksPerTimeout || c.total > slowFactor*ticksPerTimeout
}

// health tells a slow device from one that has stalled.
type health struct {
	completed atomic.Uint64
	overdue   atomic.Int32 // accesses that have timed out and not yet ended
}

// Stalled reports whether an access is overdue.
func (h *health) Stalled() bool { return h.overdue.Load() > 0 }

// timed runs an access, and returns ErrStalled if its time is up first. Until it
// ends, every other then fails at once, so a late write cannot undo a newer one.
func (h *health) timed(timeout time.Duration, hook Hook, op Op, access func() error) error {
	if h.Stalled() {
		return ErrStalled
	}
	done := make(chan error, 1)
	go func() {
		err := hook.run(op)
		if err == nil {
			err = access()
		}
		h.completed.Add(1)
		done <- err
	}()
	for left := (countdown{}); ; {
		select {
		case err := <-done:
			return err
		case <-time.After(timeout / ticksPerTimeout):
		}
		if left.tick(h.completed.Load()) {
			h.overdue.Add(1)
			go func() {
				_ = <-done //nolint:staticcheck // the caller has been told ErrStalled
				h.overdue.Add(-1)
			}()
			return ErrStalled
		}
	}
}
