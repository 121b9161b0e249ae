package store

import (
	"math"
	"time"
)

// A Deadline is the moment at which an item expires. One made by
// [Session.After] keeps its distance when the wall clock steps, counts sleep,
// and is not renewed by a restart. One made by [At] follows the wall clock.
type Deadline int64 // milliseconds << 1, with onWall

// Never is no deadline.
const Never Deadline = 0

const onWall = 1

// At returns the deadline at a time of the wall clock.
func At(t time.Time) Deadline { return Deadline(clampMillis(t.UnixMilli()))<<1 | onWall }

// After returns the deadline d from now. If d is not positive, it has passed.
func (s *Session) After(d time.Duration) Deadline {
	if d <= 0 {
		return 1 << 1
	}
	return Deadline(clampMillis(s.time().steady+d.Milliseconds())) << 1
}

// Remaining returns the time until a deadline other than Never.
func (s *Session) Remaining(d Deadline) time.Duration { return d.remaining(s.time()) }

// Until is Session.Remaining by a fresh reading of the clock.
func (st *Store) Until(d Deadline) time.Duration { return d.remaining(st.readClock()) }

func (d Deadline) remaining(now instant) time.Duration {
	const longest = math.MaxInt64 / int64(time.Millisecond)
	return time.Duration(min(d.steady(now)-now.steady, longest)) * time.Millisecond
}

// Time returns a deadline other than Never by the wall clock.
func (s *Session) Time(d Deadline) time.Time {
	now := s.time()
	return time.UnixMilli(d.steady(now) - now.steady + now.wall)
}

// Now returns the wall clock's time. It stands still during a batch.
func (s *Session) Now() time.Time { return time.UnixMilli(s.time().wall) }

func clampMillis(ms int64) int64 { return min(max(ms, 1), math.MaxInt64>>1) }

// instant is a reading of both clocks, in milliseconds. steady is the store's
// own clock, which starts at the Unix time of the store's making.
type instant struct{ steady, wall int64 }

func (st *Store) readClock() instant {
	steady, wall := st.opts.Clock.Now()
	return instant{steady + st.clockBase, wall}
}

func (st *Store) steadyNow() int64 { return st.readClock().steady }

func (now instant) seconds() uint32 { return uint32(now.steady / 1000) }

// steady returns the deadline by the store's clock, as the clocks stand now.
func (d Deadline) steady(now instant) int64 {
	if d&onWall != 0 {
		return int64(d>>1) - now.wall + now.steady
	}
	return int64(d >> 1)
}

func (d Deadline) passed(now instant) bool { return d.steady(now) <= now.steady }
