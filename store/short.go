package store

import (
	"context"
	"time"
)

// shortWork is about the longest that a call of a worker's session may take.
const shortWork = time.Millisecond

// KeepShort is NeverWait for a worker that has somewhere else to run long work. A
// call that would take over about a millisecond, or would have to wait halfway,
// returns TooLong with nothing changed. Make it again on a session that may wait.
func (s *Session) KeepShort() { s.neverWait, s.keepShort = true, true }

// SetContext makes the session's waits and long transactions end with Canceled
// once ctx is done, unless they have begun to take effect. nil undoes that.
func (s *Session) SetContext(ctx context.Context) { s.ctx = ctx }

// Spend accounts for work of about that duration which the run is about to do by
// itself. Like any call of tx, it may stop the run. Code that can compute for long
// calls it at least once a millisecond.
func (tx *Tx) Spend(work time.Duration) {
	if tx.spent += work; tx.spent > shortWork {
		if tx.s.keepShort {
			tx.abort(TooLong)
		}
		if tx.spent = 0; tx.s.ctx != nil && tx.s.ctx.Err() != nil {
			tx.abort(Canceled)
		}
	}
}

// Expect names keys that the run will ask for, in that order, so that those on
// flash can be read together. They must last until the run ends.
func (tx *Tx) Expect(keys []Key) {}

// ScanLive is Scan that sees each key as it is when the scan comes by.
func (tx *Tx) ScanLive(db int, cursor uint64, want int, visit func(*Entry)) (next uint64) {
	return tx.Scan(db, cursor, want, visit)
}

// Len returns the length of a string.
func (o *Object) Len() int { return len(o.Value()) }

// Range returns the bytes of a string from one offset up to another, both within Len.
func (o *Object) Range(from, to int) []byte { return o.Value()[from:to:to] }

// Overwrite copies p into a string at an offset. Zeros fill any gap before it.
func (o *Object) Overwrite(offset int, p []byte) {
	b := o.tx.Alloc(max(o.Len(), offset+len(p)))
	clear(b[copy(b, o.Value()):])
	copy(b[offset:], p)
	o.SetValue(b)
}
