package server

import (
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/dataplane"
)

// The fast path is judged on the last one to two of these periods.
const idlePeriod = 5 * time.Second

// An idleWatch keeps earlier readings of the fast path's counters.
type idleWatch struct {
	older  atomic.Pointer[dataplane.XDPStats]
	newer  *dataplane.XDPStats
	logged string // the fault that the log last named
}

// idleReason returns nil if the fast path has served lately.
func (s *server) idleReason(now *dataplane.XDPStats) *dataplane.Trouble {
	if t := s.xdp.LinkTrouble(); t != nil {
		return t
	}
	if older := s.idle.older.Load(); older != nil {
		return now.IdleSince(older)
	}
	return now.IdleSince(new(dataplane.XDPStats))
}

// idleTicks returns the times at which to call checkIdle.
func (s *server) idleTicks() <-chan time.Time {
	if s.xdp == nil {
		return nil
	}
	return time.Tick(idlePeriod)
}

// checkIdle moves the readings on, and logs a new fault. The link's are logged
// where they are noticed.
func (s *server) checkIdle() {
	now := s.xdp.Stats()
	s.idle.older.Store(s.idle.newer)
	s.idle.newer = &now
	switch t := s.idleReason(&now); {
	case t == nil:
		s.idle.logged = ""
	case t.Fault && t != s.xdp.LinkTrouble() && t.Reason != s.idle.logged:
		s.idle.logged = t.Reason
		s.log.Warn("XDP is attached but serves nothing", "interface", s.cfg.XDP, "reason", t.Reason, "advice", t.Advice)
	}
}
