// Package tally adds up the counters of workers. A worker counts with plain
// additions, and publishes the result once a batch.
package tally

import (
	"slices"
	"sync"
	"sync/atomic"
)

// A Ledger adds up the sheets of all workers, past and present.
type Ledger struct {
	mu     sync.Mutex
	sheets []*Sheet
	offset []uint64 // what closed sheets counted, less all at the last reset; wraps

	outside   func() uint64
	outsideAt []int
}

// NewLedger returns a ledger of n counters.
func NewLedger(n int) *Ledger { return &Ledger{offset: make([]uint64, n)} }

// Include adds to some counters what is counted outside the workers, if count is not
// nil. Call it at most once, before the ledger is used.
func (l *Ledger) Include(count func() uint64, counters ...int) {
	l.outside, l.outsideAt = count, counters
}

func (l *Ledger) countOutside() uint64 {
	if l.outside == nil {
		return 0
	}
	return l.outside()
}

// A Sheet is the copy of one worker's counts that others may read.
type Sheet struct {
	ledger *Ledger
	counts []atomic.Uint64
}

// Open returns a new sheet.
func (l *Ledger) Open() *Sheet {
	const perLine = 8 // whole cache lines, so that workers share none
	n := len(l.offset)
	s := &Sheet{l, make([]atomic.Uint64, n, (n+perLine-1)/perLine*perLine)}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.sheets = append(l.sheets, s)
	return s
}

// Publish brings the sheet up to date.
func (s *Sheet) Publish(counts []uint64) {
	published := s.counts[:len(counts)]
	for i, n := range counts {
		if published[i].Load() != n {
			published[i].Store(n)
		}
	}
}

// Close leaves the sheet's counts to the ledger.
func (s *Sheet) Close() {
	l := s.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	if at := slices.Index(l.sheets, s); at >= 0 {
		l.sheets = slices.Delete(l.sheets, at, at+1)
		s.addTo(l.offset)
	}
}

func (s *Sheet) addTo(totals []uint64) {
	for i := range s.counts {
		totals[i] += s.counts[i].Load()
	}
}

// Totals returns the sum of each counter.
func (l *Ledger) Totals() []uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	totals := slices.Clone(l.offset)
	for _, s := range l.sheets {
		s.addTo(totals)
	}
	n := l.countOutside()
	for _, i := range l.outsideAt {
		totals[i] += n
	}
	return totals
}

// Set makes the totals what is given. Any that are not given become zero.
func (l *Ledger) Set(totals []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.offset)
	copy(l.offset, totals)
	n := l.countOutside()
	for _, i := range l.outsideAt {
		l.offset[i] -= n
	}
	for _, s := range l.sheets {
		for i := range s.counts {
			l.offset[i] -= s.counts[i].Load()
		}
	}
}
