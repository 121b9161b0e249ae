package memcache

import (
	"slices"
	"sync"
	"sync/atomic"
)

// Counters are saved by number, so a new one goes at the end.
type counter int

const (
	getHits counter = iota
	getMisses
	cmdSet
	totalItems
	getExpired
	getFlushed
	touchHits
	touchMisses
	deleteHits
	deleteMisses
	incrHits
	incrMisses
	decrHits
	decrMisses
	casHits
	casMisses
	casBadval
	cmdFlush
	cmdMeta
	storeTooLarge
	storeNoMemory
	authCmds
	authErrors
	numCounters
)

// counts belongs to one worker, which counts with plain additions.
type counts [numCounters]uint64

// published is the copy of a worker's counts that others may read. It is
// brought up to date once a batch.
type published [numCounters]atomic.Uint64

func (p *published) update(c *counts) {
	for i := range c {
		if p[i].Load() != c[i] {
			p[i].Store(c[i])
		}
	}
}

// A ledger adds up the counts of all workers, past and present.
type ledger struct {
	mu      sync.Mutex
	workers []*published
	offset  counts // what closed workers counted, less all at the last reset; wraps
}

func (l *ledger) open(p *published) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.workers = append(l.workers, p)
}

func (l *ledger) close(p *published) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if at := slices.Index(l.workers, p); at >= 0 {
		l.workers = slices.Delete(l.workers, at, at+1)
		for i := range p {
			l.offset[i] += p[i].Load()
		}
	}
}

func (l *ledger) totals() counts {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.sum(l.offset)
}

func (l *ledger) reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, n := range l.sum(counts{}) {
		l.offset[i] = -n
	}
}

func (l *ledger) sum(total counts) counts {
	for _, p := range l.workers {
		for i := range p {
			total[i] += p[i].Load()
		}
	}
	return total
}
