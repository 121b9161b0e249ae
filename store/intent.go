package store

import (
	"encoding/binary"
	"hash/crc32"
	"sync"
	"sync/atomic"

	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/state"
)

// An intent is a transaction's visible writes, stored whole before the first is
// published and cleared after the last. The next process publishes those that it
// finds. The transaction's claims are held throughout, so that cannot overwrite
// anything later.
//
// The state file has a few rooms for intents:
//
//	room:    | length u32 | CRC32C u32 | intent, if it fits |
//	intent:  | 0 |  or  | 1 | the databases |, then for each write
//	write:   | value length u32 | a record with no value | value |
//
// A longer intent is the value of a part whose number is the room's.
type intents [state.Intents]struct {
	sync.Mutex
	long atomic.Bool // the room's part must be kept
	_    [52]byte
}

const intentRoom = state.IntentSize - 8

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// intent is a room in use. The zero value is none.
type intent struct {
	room   int
	word   *atomic.Uint64
	inPart bool
}

func (st *Store) intentRoom(i int) (word *atomic.Uint64, room []byte) {
	b := st.file.Intents[i*state.IntentSize:][:state.IntentSize:state.IntentSize]
	return &mem.View[atomic.Uint64](b)[0], b[8:]
}

// intentKey returns the key of a room's long intent.
func (st *Store) intentKey(room int) Key {
	return st.partKey(nil, Key{}, 0, uint32(room), roleIntent)
}

// intending reports whether a part is a long intent, or a chunk of one, that is
// being written or is in force.
func (st *Store) intending(part record.Record) bool {
	name := part.Key()
	if name[partPrefix-1] == roleChunkOfPart {
		name = name[partPrefix:]
	}
	return name[partPrefix-1] == roleIntent && st.intents[le.Uint32(name[8:])%state.Intents].long.Load()
}

// intend stores the run's intent, if it needs one.
func (tx *Tx) intend(reshapes bool) (intent, Status) {
	s, st := tx.s, tx.s.st
	size, visible := 1, 0
	if reshapes {
		size, visible = 1+binary.Size(tx.dbs), 1
	}
	for i := range tx.writes {
		if w := &tx.writes[i]; !w.hidden {
			size += 4 + w.Size(w.key.Name(), w.value)
			visible++
		}
	}
	// Without a file nothing outlives a crash, and a hand-over waits for commits.
	if visible < 2 || st.opts.File == "" {
		return intent{}, OK
	}

	in := intent{room: s.intentRoom, inPart: size > intentRoom}
	if mu := &st.intents[in.room]; !mu.TryLock() {
		s.unpin()
		mu.Lock()
		s.pin()
	}
	var b []byte
	if in.word, b = st.intentRoom(in.room); in.inPart {
		st.intents[in.room].long.Store(true)
		b = make([]byte, size)
	}
	b = tx.appendIntent(b[:0], reshapes)
	if in.inPart {
		w := draftFor{key: st.intentKey(in.room), draft: draft{value: b, expect: anyVersion}}
		w.Kind, w.Generation = record.Page, st.generation(0)
		status := s.cut(&w)
		if status == OK {
			status = s.publish(w.key, &w.draft)
		}
		if status != OK {
			s.removeParts(w.key, parseParts(w.Kind, w.value), parts{})
			in.done(s)
			return intent{}, NoMemory
		}
	}
	in.word.Store(uint64(crc32.Checksum(b, castagnoli))<<32 | uint64(len(b)))
	crash.At(crash.IntentWritten)
	return in, OK
}

func (tx *Tx) appendIntent(b []byte, reshapes bool) []byte {
	if b = append(b, 0); reshapes {
		b[0] = 1
		b, _ = binary.Append(b, le, tx.dbs) // of fixed size
	}
	for i := range tx.writes {
		if w := &tx.writes[i]; !w.hidden {
			b = le.AppendUint32(b, uint32(len(w.value)))
			end := len(b) + w.Size(w.key.Name(), nil)
			w.Encode(b[len(b):end], w.key.Name(), nil)
			b = append(b[:end], w.value...)
		}
	}
	return b
}

func (in intent) done(s *Session) {
	if in.word == nil {
		return
	}
	in.word.Store(0)
	if in.inPart {
		s.remove(s.st.intentKey(in.room), anyVersion)
		s.st.intents[in.room].long.Store(false)
	}
	s.st.intents[in.room].Unlock()
}

// completeIntents finishes the commits that the last process was killed in.
func (st *Store) completeIntents() {
	s := st.NewSession()
	defer s.Close()
	s.pin()
	// The cleaner must spare their parts until they are done.
	st.claims.acquire(&everyClaim)
	defer st.claims.release(&everyClaim)
	s.claiming = true
	var found [][]byte
	for i := range state.Intents {
		word, b := st.intentRoom(i)
		v := word.Load()
		if v == 0 {
			continue
		}
		st.intents[i].long.Store(true)
		if length := int(uint32(v)); length <= intentRoom {
			b = b[:length]
		} else {
			b = s.longIntent(i)
		}
		if len(b) == 0 || uint32(v>>32) != crc32.Checksum(b, castagnoli) {
			st.noteDamage(1, "intent")
		} else {
			found = append(found, b)
		}
	}
	for _, b := range found {
		s.complete(b)
	}
	for i := range state.Intents {
		word, _ := st.intentRoom(i)
		st.intents[i].Lock()
		intent{i, word, true}.done(s)
	}
}

func (s *Session) longIntent(room int) []byte {
	k := s.st.intentKey(room)
	_, r, _ := s.lookup(k)
	switch {
	case r == nil:
		return nil
	case r.Kind().IsChunked():
		b, _ := s.assemble(nil, k, r, false)
		return b
	}
	return append([]byte(nil), r.Value()...)
}

// complete publishes an intent whose checksum matches.
func (s *Session) complete(b []byte) {
	st := s.st
	reshapes := b[0] == 1
	if b = b[1:]; reshapes {
		var dbs state.Databases
		n, _ := binary.Decode(b, le, &dbs)
		b = b[n:]
		s.unpin()
		st.setDatabases(dbs, st.PendingFlush())
		s.pin()
	}
	var writes []draftFor
	for len(b) > 0 {
		length, r := le.Uint32(b), record.Parse(b[4:])
		b = b[4+len(r):]
		w := draftFor{key: st.keyOf(r), draft: draft{Header: r.Header(), value: b[:length]}}
		if w.owner = w.key; w.key.isPart() {
			w.owner = st.key(r.Key()[partPrefix:], space(r.Keyspace()))
		}
		writes, b = append(writes, w), b[length:]
	}
	s.apply(writes)
}
