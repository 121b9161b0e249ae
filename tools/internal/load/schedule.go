package load

import (
	"math"
	"math/rand/v2"
	"time"
)

// A schedule says when the next request ought to leave. Latency counts from
// then, so a stall is charged to every request that it delays and not only to
// those that were in flight.
type schedule struct {
	rate   float64
	gaps   float64 // before the next request, in units of the mean gap
	random *rand.Rand
}

func newSchedule(rate float64, poisson bool) schedule {
	s := schedule{rate: rate}
	if poisson {
		s.random = rand.New(rand.NewPCG(rand.Uint64(), 0))
	}
	return s
}

func (s *schedule) due(now time.Duration) time.Duration {
	if s.rate == 0 {
		return now
	}
	return time.Duration(s.gaps * 1e9 / s.rate)
}

// left returns how many more requests fall due before end, or are expected to.
func (s *schedule) left(end time.Duration) uint64 {
	if s.rate == 0 || s.due(end) >= end {
		return 0
	}
	return uint64(max(1, math.Ceil(end.Seconds()*s.rate-s.gaps)))
}

func (s *schedule) advance() {
	if s.random != nil {
		s.gaps += s.random.ExpFloat64()
	} else {
		s.gaps++
	}
}
