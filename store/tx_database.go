package store

import "math/rand/v2"

// A transaction's operations on whole databases. Each claims every key.

// Count returns the number of keys in a database. Some may have expired
// unnoticed.
func (tx *Tx) Count(db int) (n int64) {
	tx.claimAll()
	keyspace := tx.dbs.Keyspace[db]
	if !tx.flushes(keyspace) {
		n = tx.s.st.index.Items(keyspace)
	}
	for _, o := range tx.objects {
		switch {
		case o.key.space != space(keyspace) || o.exists == o.counted:
		case o.exists:
			n++
		default:
			n--
		}
	}
	return n
}

// Flush removes every key of a database.
func (tx *Tx) Flush(db int) {
	tx.claimAll()
	keyspace := tx.dbs.Keyspace[db]
	if !tx.flushes(keyspace) {
		nextGeneration(&tx.dbs, keyspace)
	}
	for _, o := range tx.objects {
		if o.key.space == space(keyspace) {
			o.erase()
			o.stored, o.counted, o.changed = nil, false, false
		}
	}
}

func (tx *Tx) flushes(keyspace uint8) bool {
	return tx.dbs.Generation[keyspace] != tx.base.Generation[keyspace]
}

// Swap exchanges the keys of two databases.
func (tx *Tx) Swap(a, b int) {
	tx.claimAll()
	tx.dbs.Keyspace[a], tx.dbs.Keyspace[b] = tx.dbs.Keyspace[b], tx.dbs.Keyspace[a]
}

// Scan is Session.Scan for any database. It looks at about want of the store's
// records, which need not be keys of this database. visit must not call tx.
func (tx *Tx) Scan(db int, cursor uint64, want int, visit func(*Entry)) (next uint64) {
	tx.claimAll()
	s, sp := tx.s, space(tx.dbs.Keyspace[db])
	if !tx.flushes(uint8(sp)) {
		next = s.scan(uint8(sp), cursor, min(max(want, 1), 1<<16), func(e *Entry) {
			if len(tx.objects) == 0 || tx.known(s.st.key(e.Key, sp)) == nil {
				visit(e)
			}
		})
		if s.pending {
			tx.abort(Pending)
		}
	}
	for _, o := range tx.objects {
		if at := s.st.index.Position(o.key.hash); o.exists && o.key.space == sp && at >= cursor && (at < next || next == 0) {
			s.entry = Entry{Key: o.key.Name(), Size: o.Size(), Idle: o.Idle(), Item: Item{
				CAS: o.header.CAS, Deadline: o.Deadline(), Flags: o.header.Flags, Type: o.Type(),
			}}
			visit(&s.entry)
		}
	}
	return next
}

// RandomCursor returns a cursor from which Scan starts at a random key.
func (tx *Tx) RandomCursor() uint64 { return tx.s.st.index.Position(rand.Uint64()) }
