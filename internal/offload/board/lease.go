package board

import (
	"errors"
	"time"
)

const (
	// lease is the longest that replies wait for a board that has failed. A
	// successor relies on its predecessor's being no longer than its own.
	lease      = 500 * time.Millisecond
	renewEvery = 100 * time.Millisecond
	// leaseMargin covers the board's coarse clock, and its drift.
	leaseMargin = 10 * time.Millisecond
)

var errLapsed = errors.New("its lease ran out")

// extendLease notes that the board may serve for a lease from now. The caller
// has read the board's clock already, and has yet to write the lease.
func (b *Board) extendLease() {
	b.safeAt = time.Now().Add(lease + leaseMargin)
	if b.fence == nil {
		b.fence = time.AfterFunc(lease+leaseMargin, b.fenceIfDue)
	} else {
		b.fence.Reset(lease + leaseMargin)
	}
}

// fenceIfDue runs on a timer of its own, since the driver may be stuck in a
// system call.
func (b *Board) fenceIfDue() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Now().Before(b.safeAt) {
		return
	}
	if b.serving {
		b.stats.Fences++
		b.cfg.Logger.Warn("the NetFPGA's lease has run out; serving without it until it responds")
	}
	b.release()
}

// release lets every reply go. The board must be serving no copies.
func (b *Board) release() {
	b.serving = false
	b.forgetAll()
	b.drops = nil
	b.cfg.Barrier.Lower(b.lastTicket)
}

// awaitFence waits until the board has stopped by itself.
func (b *Board) awaitFence() {
	b.mu.Lock()
	left := time.Until(b.safeAt)
	b.mu.Unlock()
	time.Sleep(left)
	b.fenceIfDue()
}
