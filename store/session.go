package store

import (
	"context"
	"time"

	"github.com/wirekv/wirekv/store/internal/epoch"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/scratch"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// A Session is one goroutine's way into the store.
//
// Its calls come in batches. The first call of a batch pins the store's memory,
// so that values can be handed out as views, and [Session.Release] ends the
// batch. Release before anything that may block: a writer that needs pinned
// memory waits for it.
type Session struct {
	st        *Store
	reader    *epoch.Reader
	number    int
	head      *segment.Head
	deference int // see reserveFor

	pinned bool
	batch  uint64 // counts the pins
	calls  uint64
	timed  bool // now was read in this batch
	now    instant

	casNext, casEnd uint64

	tx      *Tx
	run     runKind
	blocker blocker // whose key the last call has met
	dropped int     // parts, in this batch

	// What the last requests were like, as a guess for Prefetch.
	recordSize int
	wrote      bool
	guesses    [guessCount]guess

	// Buffers for a chunked value, for a value being extended, for one that had
	// to leave the store's memory, and for the keys of parts.
	whole, joined, held, pageName, chunkName []byte
	root                                     record.Record // of the chunked value
	entry                                    Entry
	hits                                     []index.Hit

	lend func(n int) []byte
	lent bool // whole or joined came from it

	// How it waits.
	neverWait, keepShort bool
	ctx                  context.Context
	worked               time.Duration // since it last gave way
	batchWork            time.Duration
	yielder
	timer   *time.Timer
	refused bool // the room that the request was parked for cannot be made

	// For lower tiers.
	inMemoryOnly bool // find does not ask for records on flash
	missed       bool // the last find could not tell without a lower tier
	pending      bool
	fetch        *Fetch
	doomed       []*staged
	copies       scratch.Arena // of records in persistent memory
	allocCopy    func(int) []byte
	arrived      chan struct{}
	signal       func()

	// Counts that Release adds to the store's.
	served     [index.Tiers]uint32
	readsBelow uint32
}

// NewSession returns a session. It is not safe for concurrent use.
func (st *Store) NewSession() *Session {
	s := st.newSession()
	s.number = int(st.sessions.Add(1))
	s.useHead(false)
	return s
}

// useHead chooses between the session's own head and the one for long writes.
func (s *Session) useHead(bulk bool) {
	st := s.st
	s.head, s.deference = st.heads[s.number%len(st.heads)], 0
	if bulk {
		first, end := st.dram.Bounds()
		s.head, s.deference = st.bulkHead, min(st.cleaner.spare(int(end-first)), 2)
	}
}

// newSession returns a session that cannot write.
func (st *Store) newSession() *Session {
	s := &Session{st: st, reader: st.epochs.Join(), recordSize: 128}
	s.allocCopy = s.copies.Alloc
	return s
}

// Release ends the batch, and with it the last Item's Value.
func (s *Session) Release() {
	s.unpin()
	s.timed, s.pending, s.refused, s.dropped, s.batchWork = false, false, false, 0, 0
	if s.fetch != nil {
		s.endFetch()
	}
	if s.copies.Used() > 0 {
		s.copies.Reset()
	}
	if s.served != [index.Tiers]uint32{} || s.readsBelow != 0 {
		s.addCounts()
	}
	// Only sessions that met a value over the default limit give buffers back.
	if s.lent || max(cap(s.whole), cap(s.joined)) > 2<<20 {
		s.whole, s.joined, s.lent = nil, nil, false
	}
}

// SetBuffers makes the session borrow the memory in which it puts together a value of
// over 64 KiB, so that the caller can bound what all its sessions take. lend returns
// room for n bytes, which must last until Release. If it returns nil, the call
// answers TooLong.
func (s *Session) SetBuffers(lend func(n int) []byte) { s.lend = lend }

// borrow reports whether one of the session's buffers may take n bytes.
func (s *Session) borrow(buf *[]byte, n int) bool {
	if s.lend == nil || n <= max(cap(*buf), 64<<10) {
		return true
	}
	*buf, s.lent = s.lend(n), true
	return *buf != nil
}

func (s *Session) addCounts() {
	for t := range s.st.eachTier {
		t.counts.hits.Add(uint64(s.served[t.id]))
	}
	if s.readsBelow != 0 {
		s.st.counts.readsBelow.Add(uint64(s.readsBelow))
	}
	s.served, s.readsBelow = [index.Tiers]uint32{}, 0
}

// Close ends the session.
func (s *Session) Close() {
	s.Release()
	s.reader.Leave()
}

// enter starts a batch, unless one is under way.
func (s *Session) enter() {
	s.pending = false
	s.calls++
	if !s.pinned {
		s.begin()
	}
}

func (s *Session) begin() {
	if s.flushDue() {
		s.st.flushIfDue()
	}
	s.pin()
}

func (s *Session) flushDue() bool {
	at := Deadline(s.st.flushAt.Load())
	return at != Never && at.passed(s.time())
}

func (s *Session) pin() {
	s.reader.Pin()
	s.pinned = true
	s.batch++
}

func (s *Session) ensurePinned() {
	if !s.pinned {
		s.pin()
	}
}

func (s *Session) unpin() {
	if s.pinned {
		s.reader.Unpin()
		s.pinned = false
	}
}

// time reads the clock at most once a batch, and only if something needs it.
func (s *Session) time() instant {
	if !s.timed {
		s.now, s.timed = s.st.readClock(), true
	}
	return s.now
}
