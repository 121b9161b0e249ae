package store

import (
	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
)

// A commit has two halves. First it writes all that nothing leads to yet: chunks,
// and pages that the stored root does not name. That can fail, and is then
// undone. What is left are the writes that readers can see; if there is more
// than one, they go into an intent (intent.go) before any is published.

// A draftFor is a draft with its key. Kind zero removes the key.
type draftFor struct {
	draft
	key    Key
	owner  Key
	hidden bool // no published record leads to it
	cutNow bool // its chunks are this commit's
}

func (tx *Tx) commit() Status {
	s, st := tx.s, tx.s.st
	size, growth, keys := tx.plan()
	reshapes := tx.dbs != *tx.base
	if len(tx.writes) == 0 && !reshapes {
		return OK
	}
	if st.tiered() && !tx.ready(size) {
		return Pending
	}
	// From here on the session may be unpinned, and the run's views are void.
	s.finishing = true
	if !tx.reserve(size, growth) {
		return NoMemory
	}
	if reshapes {
		// A hidden write cannot be made in a generation that has not begun.
		for i := range tx.writes {
			tx.writes[i].hidden = false
		}
	} else if status := tx.prepare(); status != OK {
		return status
	}

	in, status := tx.intend(reshapes)
	if status != OK {
		tx.undo(len(tx.writes))
		return status
	}
	defer in.done(s)
	if keys > 1 || reshapes {
		for i := range tx.claims.all {
			st.claims.locks[i].state.Store(claimedForAll)
		}
		st.claims.publishing.Add(1)
		defer st.claims.publishing.Add(-1)
	}
	// Every copy must be gone before any new value shows.
	for k := range tx.Changes {
		st.changing(k)
	}
	if reshapes {
		s.unpin()
		st.setDatabases(tx.dbs, st.PendingFlush())
		s.pin()
	}
	return s.apply(tx.writes)
}

// written reports whether a commit has anything to do for o.
func (o *Object) written() bool {
	return (o.changed || o.pages.Len() > 0) && (o.exists || o.stored != nil)
}

// plan lists the writes, each object's pages before its root. It returns their
// size, how much more that is than what they replace, and the number of keys.
func (tx *Tx) plan() (size, growth, keys int) {
	written := tx.s.time().seconds()
	for _, o := range tx.objects {
		if !o.written() {
			continue
		}
		keys++
		first := len(tx.writes)
		h := o.header
		h.Written, h.Keyspace = written, o.key.space.keyspace()
		h.Generation = tx.dbs.Generation[h.Keyspace]
		growth -= tx.planPages(o, h)
		if o.changed {
			growth -= tx.planRoot(o, h)
		}
		for i := range tx.writes[first:] {
			if w := &tx.writes[first+i]; w.Kind != 0 {
				size += w.Size(w.key.Name(), w.value)
			}
		}
	}
	return size, growth + size, keys
}

// planPages and planRoot return the bytes that their writes replace. Only a
// store that may not evict needs to know.
func (tx *Tx) planPages(o *Object, root record.Header) (replaced int) {
	s, st := tx.s, tx.s.st
	for id, page := range o.pages.All {
		series, n := int(id>>32), uint32(id)
		if !o.paging.spans[series].has(n) {
			continue
		}
		w := draftFor{owner: o.key, hidden: !o.holds(series, n)}
		w.key = st.partKey(tx.Alloc(partPrefix+len(o.key.name)), o.key, o.paging.id, n, uint8(series))
		w.Header = record.Header{Written: root.Written, Keyspace: root.Keyspace, Generation: root.Generation, Kind: record.Page}
		w.CAS, w.value = s.newCAS(0), page
		tx.writes = append(tx.writes, w)
		if st.opts.NoEvict && !w.hidden {
			if _, r := tx.lookup(w.key); r != nil {
				replaced += weight(r, 0)
			}
		}
	}
	return replaced
}

func (tx *Tx) planRoot(o *Object, h record.Header) (replaced int) {
	w := draftFor{key: o.key, owner: o.key, draft: draft{Header: h, value: o.value, amends: !o.newValue}}
	var before uint64
	if o.stored != nil {
		before, replaced = o.stored.CAS(), weight(o.stored, 0)
		old := partsOf(o.stored).paging
		for series, sp := range old.spans {
			kept := o.paging.spans[series].len()
			if old.id != o.paging.id {
				kept = 0
			}
			replaced += int(sp.len()-min(kept, sp.len())) * 512 // a guess, to spare reading them
		}
	}
	if o.exists {
		if w.CAS == 0 {
			w.CAS = tx.s.newCAS(before)
		}
		if !o.newValue {
			w.Kind = o.stored.Kind()
			_, w.value = split(w.Kind, o.stored.Value())
		}
		if w.Kind.IsCollection() {
			w.value = append(o.paging.append(tx.Alloc(pagingSize + len(w.value))[:0]), w.value...)
		} else {
			w.value = o.own(w.value)
		}
	}
	tx.writes = append(tx.writes, w)
	return replaced
}

// ready reports whether the commit is unlikely to wait for a device: there is
// room, and the records that it replaces can be told from others.
func (tx *Tx) ready(size int) bool {
	for i := range tx.writes {
		tx.s.find(tx.writes[i].key)
	}
	return tx.s.await() && !tx.s.lacksRoom(size)
}

// reserve makes sure that the writes will find room.
func (tx *Tx) reserve(size, growth int) bool {
	s, st := tx.s, tx.s.st
	if st.opts.NoEvict && growth > 0 && !tx.exempt && !s.admit(new([]byte), size) {
		return false
	}
	if size < st.dram.Size() || st.tiers[index.DRAM].lower.accepts() {
		return true
	}
	// The cleaner spares what this run has claimed, so that must not be all.
	s.unpin()
	defer s.pin()
	c := st.cleaner
	c.mu.Lock()
	defer c.mu.Unlock()
	return int64(size) < c.capacity(c.survey()) && c.free(cleanerReserve+1+size/st.dram.Size())
}

// prepare makes the hidden writes, and cuts long values into chunks.
func (tx *Tx) prepare() Status {
	for i := range tx.writes {
		w := &tx.writes[i]
		status := tx.s.cut(w)
		if status == OK && w.hidden {
			w.expect = anyVersion
			status = tx.s.publish(w.key, &w.draft)
		}
		if status != OK {
			tx.undo(i + 1)
			return status
		}
	}
	return OK
}

// cut moves a long value into chunks.
func (s *Session) cut(w *draftFor) Status {
	front, body := split(w.Kind, w.value)
	if len(body) <= s.st.chunkSize {
		return OK
	}
	c, status := s.writeChunks(w.key, &w.Header, body)
	if status == OK {
		w.Kind, w.value, w.cutNow = w.Kind|record.Chunked, c.append(front[:len(front):len(front)]), true
	}
	return status
}

// undo takes back what prepare did for the first n writes.
func (tx *Tx) undo(n int) {
	for i := range tx.writes[:n] {
		w := &tx.writes[i]
		if w.hidden {
			tx.s.remove(w.key, anyVersion)
		}
		if w.cutNow {
			tx.s.removeParts(w.key, parts{chain: parseParts(w.Kind, w.value).chain}, parts{})
		}
	}
}

// apply publishes the visible writes. It can be repeated.
func (s *Session) apply(writes []draftFor) Status {
	for i := range writes {
		w := &writes[i]
		if w.hidden {
			continue
		}
		k, status := s.st.resolveSpace(w.key), OK
		if w.Kind == 0 {
			s.remove(k, anyVersion)
		} else if status = s.cut(w); status == OK {
			w.expect = anyVersion
			status = s.publish(k, &w.draft)
		}
		if status != OK {
			// reserve makes this all but impossible. A cache may lose items, but
			// must not show half a transaction.
			for j := range writes {
				s.remove(s.st.resolveSpace(writes[j].owner), anyVersion)
			}
			return NoMemory
		}
		crash.At(crash.IntentHalfway)
	}
	return OK
}
