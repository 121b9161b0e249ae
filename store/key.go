package store

import (
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
)

// Databases is the number of independent sets of keys.
const Databases = record.Keyspaces

// A Key is a name in a database, with its hash.
type Key struct {
	// A view of the caller's bytes. As a string, a Key is small enough for the
	// compiler to keep in registers.
	name  string
	hash  uint64
	space space
	db    uint8
}

// Name returns the bytes that the key was made from.
func (k Key) Name() []byte { return mem.Bytes(k.name) }

// DB returns the key's database.
func (k Key) DB() int { return int(k.db) }

// Hash returns the key's hash. It is the same for as long as the store lasts,
// unless the key's database is swapped.
func (k Key) Hash() uint64 { return k.hash }

// Key hashes a name in database 0. The key refers to it without copying.
func (s *Session) Key(name []byte) Key { return s.KeyIn(0, name) }

// KeyIn is Key for a database from 0 to Databases-1.
func (s *Session) KeyIn(db int, name []byte) Key {
	sp := space(s.st.databases.Load().Keyspace[db])
	return Key{mem.String(name), s.st.hash(name, sp), sp, uint8(db)}
}

// A space is where a key is unique: a keyspace, which is a database under a
// number that no swap changes, and a bit for the keys of parts.
type space uint8

const partBit space = record.Keyspaces

func (sp space) keyspace() uint8 { return uint8(sp % partBit) }

func (k Key) isPart() bool { return k.space&partBit != 0 }

func (k Key) names(r record.Record) bool { return spaceOf(r) == k.space && string(r.Key()) == k.name }

func spaceOf(r record.Record) space {
	if r.Kind().IsPart() {
		return space(r.Keyspace()) | partBit
	}
	return space(r.Keyspace())
}

func (st *Store) hash(name []byte, sp space) uint64 {
	return xxh3.HashSeed(name, st.seed+uint64(sp)) & st.hashMask
}

func (st *Store) key(name []byte, sp space) Key {
	db := slices.Index(st.databases.Load().Keyspace[:], sp.keyspace())
	return Key{mem.String(name), st.hash(name, sp), sp, uint8(db)}
}

func (st *Store) keyOf(r record.Record) Key { return st.key(r.Key(), spaceOf(r)) }

// moved reports whether the key's database was swapped after it was hashed.
func (st *Store) moved(k Key) bool {
	return st.databases.Load().Keyspace[k.db%Databases] != uint8(k.space) && !k.isPart()
}

// resolve returns the key as KeyIn would now.
func (st *Store) resolve(k Key) Key {
	if st.moved(k) {
		return st.key(k.Name(), space(st.databases.Load().Keyspace[k.db]))
	}
	return k
}

// resolveSpace is the reverse: it keeps the keyspace and finds the database.
func (st *Store) resolveSpace(k Key) Key {
	if st.moved(k) {
		return st.key(k.Name(), k.space)
	}
	return k
}
