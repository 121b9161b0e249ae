package store

import (
	"github.com/zeebo/xxh3"

	"github.com/wirekv/wirekv/store/internal/epoch"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/segment"
)

// A Session is one goroutine's way into the store.
//
// Its calls come in batches. The first call of a batch pins the store's memory,
// so that values can be handed out as views, and [Session.Release] ends the
// batch. Release before anything that may block: a writer that needs pinned
// memory waits for it.
type Session struct {
	st     *Store
	reader *epoch.Reader
	head   *segment.Head

	pinned bool
	timed  bool // now was read in this batch
	now    instant

	casNext, casEnd uint64

	// What the last requests were like, as a guess for Prefetch.
	recordSize int
	wrote      bool
	probes     [prefetchWidth]index.Probe

	// Buffers for a chunked value, for a value being extended, for one that had
	// to leave the store's memory, and for a chunk's key.
	whole, joined, held, chunkName []byte
	chunks                         [][]byte
	slots                          []index.Slot
}

// NewSession returns a session. It is not safe for concurrent use.
func (st *Store) NewSession() *Session {
	s := st.newSession()
	s.head = st.heads[int(st.sessions.Add(1))%len(st.heads)]
	return s
}

// newSession returns a session that cannot write.
func (st *Store) newSession() *Session {
	return &Session{st: st, reader: st.epochs.Join(), recordSize: 128}
}

// Release ends the batch, and with it the last Item's Value.
func (s *Session) Release() {
	s.unpin()
	s.timed = false
	// Only sessions that met a value over the default limit give buffers back.
	if max(cap(s.whole), cap(s.joined)) > 2<<20 {
		s.whole, s.joined, s.chunks = nil, nil, nil
	}
}

// Close ends the session.
func (s *Session) Close() {
	s.Release()
	s.reader.Leave()
}

// enter starts a batch, unless one is under way.
func (s *Session) enter() {
	if !s.pinned {
		s.begin()
	}
}

func (s *Session) begin() {
	if at := Deadline(s.st.flushAt.Load()); at != Never && at.passed(s.time()) {
		s.st.flushIfDue()
	}
	s.pin()
}

func (s *Session) pin() {
	s.reader.Pin()
	s.pinned = true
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

// A Key is a name with its hash.
type Key struct {
	name  []byte
	hash  uint64
	space space
}

// Name returns the bytes that the key was made from.
func (k Key) Name() []byte { return k.name }

// Key hashes a name. The key refers to it without copying.
func (s *Session) Key(name []byte) Key { return s.st.key(name, 0) }

// space is a keyspace, and a bit for the keys of parts.
type space uint8

const parts space = record.Keyspaces

func (sp space) keyspace() uint8 { return uint8(sp % parts) }

func spaceOf(r record.Record) space {
	if r.Kind().IsPart() {
		return space(r.Keyspace()) | parts
	}
	return space(r.Keyspace())
}

func (st *Store) key(name []byte, sp space) Key {
	return Key{name, xxh3.HashSeed(name, st.seed+uint64(sp)) & st.hashMask, sp}
}

func (st *Store) keyOf(r record.Record) Key { return st.key(r.Key(), spaceOf(r)) }
