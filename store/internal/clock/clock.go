// Package clock reads the two clocks that deadlines are measured on.
package clock

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// System reads the wall clock and CLOCK_BOOTTIME, which never steps, counts
// sleep, and carries on from one process to the next.
//
// Go reads only the wall and monotonic clocks without a system call, so System
// keeps the distance from monotonic to boot time. That distance changes only in
// a sleep, which also moves the wall clock against the monotonic one.
type System struct {
	start time.Time
	sync  atomic.Pointer[offsets]
}

// offsets are nanoseconds ahead of the monotonic time since start.
type offsets struct{ wall, boot int64 }

// NewSystem returns the machine's clock.
func NewSystem() *System {
	c := &System{start: time.Now()}
	c.measure()
	return c
}

// Now returns the time since boot and the Unix time, in milliseconds.
func (c *System) Now() (steady, wall int64) {
	now := time.Now()
	mono, wall := int64(now.Sub(c.start)), now.UnixNano()
	o := c.sync.Load()
	if time.Duration(wall-mono-o.wall).Abs() > 5*time.Millisecond {
		o = c.measure()
	}
	return (mono + o.boot) / 1e6, wall / 1e6
}

func (c *System) measure() *offsets {
	for {
		var boot unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &boot) // cannot fail since Linux 2.6.39
		if time.Since(before) > 100*time.Microsecond {
			continue // descheduled between the readings
		}
		mono := int64(before.Sub(c.start))
		o := &offsets{wall: before.UnixNano() - mono, boot: boot.Nano() - mono}
		c.sync.Store(o)
		return o
	}
}
