package store

import (
	"encoding/binary"
	"slices"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
)

// An item may be more than one record. A long value is cut into chunks
// (chunk.go), and a collection has pages (object.go), which may have chunks in
// turn. Each such part is a record under the key
//
//	| id u64 | number u32 | role u8 | its owner's key |
//
// and its owner's value says which parts there are:
//
//	a collection begins with  | 0 |  or  | 1 | id u64 | first u32 | end u32 | first u32 | end u32 |
//	a chunked value is        | id u64 | length u32 | chunks u32 |
//
// Ids come from the CAS values, so none is used twice. New parts are written
// before the owner that names them and old ones are removed after, so the
// owner's slot is still the one atomic store. An item that loses a part is
// removed whole.
const (
	partPrefix = 13
	pagingSize = 25
	chainSize  = 16
)

// A part's role. 0 and 1 are pages of that series.
const (
	seriesCount     = 2
	roleChunk       = 2
	roleChunkOfPart = 3
	roleIntent      = 4
)

var le = binary.LittleEndian

// parts is what a record owns.
type parts struct {
	paging paging
	chain  chain
}

// paging names the pages of a collection. Its id is zero until it has any.
type paging struct {
	id    uint64
	spans [seriesCount]span
}

// A span is the page numbers from first up to end. It may wrap.
type span struct{ first, end uint32 }

func (sp span) len() uint32 { return sp.end - sp.first }

func (sp span) has(n uint32) bool { return n-sp.first < sp.len() }

// without calls visit for each number that other does not have, in time that
// does not depend on how many it has.
func (sp span) without(other span, visit func(n uint32)) {
	for n := sp.first; sp.has(n); n++ {
		if other.has(n) {
			n += min(other.end-n, sp.end-n) - 1
		} else {
			visit(n)
		}
	}
}

type chain struct {
	id             uint64
	length, chunks uint32
}

func hasParts(k record.Kind) bool { return k.IsChunked() || k.IsCollection() }

func partsOf(r record.Record) parts { return parseParts(r.Kind(), r.Value()) }

func parseParts(kind record.Kind, value []byte) (p parts) {
	front, body := split(kind, value)
	if len(front) == pagingSize {
		p.paging.id = le.Uint64(front[1:])
		for i := range p.paging.spans {
			p.paging.spans[i] = span{le.Uint32(front[9+8*i:]), le.Uint32(front[13+8*i:])}
		}
	}
	if kind.IsChunked() && len(body) == chainSize {
		p.chain = chain{le.Uint64(body), le.Uint32(body[8:]), le.Uint32(body[12:])}
	}
	return p
}

// split parts a record's value into a collection's paging and the rest.
func split(kind record.Kind, value []byte) (front, body []byte) {
	switch {
	case !kind.IsCollection() || len(value) == 0:
		return nil, value
	case value[0] == 0 || len(value) < pagingSize:
		return value[:1], value[1:]
	}
	return value[:pagingSize], value[pagingSize:]
}

func (p paging) append(b []byte) []byte {
	if p.id == 0 {
		return append(b, 0)
	}
	b = le.AppendUint64(append(b, 1), p.id)
	for _, sp := range p.spans {
		b = le.AppendUint32(le.AppendUint32(b, sp.first), sp.end)
	}
	return b
}

func (c chain) append(b []byte) []byte {
	return le.AppendUint32(le.AppendUint32(le.AppendUint64(b, c.id), c.length), c.chunks)
}

// weight returns about the bytes that go when r goes, counting each page as
// pageSize.
func weight(r record.Record, pageSize int) int {
	p := partsOf(r)
	return len(r) + int(p.chain.length) + (int(p.paging.spans[0].len())+int(p.paging.spans[1].len()))*pageSize
}

// partKey builds the key of a part in buf.
func (st *Store) partKey(buf []byte, owner Key, id uint64, n uint32, role uint8) Key {
	name := append(append(le.AppendUint32(le.AppendUint64(buf[:0], id), n), role), owner.Name()...)
	return Key{mem.String(name), st.hash(name, owner.space|partBit), owner.space | partBit, owner.db}
}

// partName returns buf, or a larger one if a part's key would not fit.
func partName(buf []byte, owner Key) []byte { return slices.Grow(buf[:0], partPrefix+len(owner.name)) }

// pageKey returns the key of a page. It lasts until the next one is made.
func (s *Session) pageKey(owner Key, id uint64, series int, n uint32) Key {
	s.pageName = partName(s.pageName, owner)
	return s.st.partKey(s.pageName, owner, id, n, uint8(series))
}

// chunkKey is pageKey for a chunk.
func (s *Session) chunkKey(owner Key, id uint64, n uint32) Key {
	role := uint8(roleChunk)
	if owner.isPart() {
		role = roleChunkOfPart
	}
	s.chunkName = partName(s.chunkName, owner)
	return s.st.partKey(s.chunkName, owner, id, n, role)
}

// removeParts removes what a key's old record owned and its new one does not.
// It waits for no device.
func (s *Session) removeParts(owner Key, old, kept parts) {
	if old == kept {
		return
	}
	defer func(was bool) { s.littering = was }(s.littering)
	s.littering = true
	if old.chain.id != kept.chain.id {
		for n := range old.chain.chunks {
			s.remove(s.chunkKey(owner, old.chain.id, n), anyVersion)
		}
	}
	if old.paging.id != kept.paging.id {
		kept.paging = paging{}
	}
	for series, sp := range old.paging.spans {
		sp.without(kept.paging.spans[series], func(n uint32) {
			s.remove(s.pageKey(owner, old.paging.id, series, n), anyVersion)
		})
	}
}

// owner is the item at the top of a part's line.
type owner struct {
	key    Key
	root   record.Record // nil if the part belongs to no item, or not yet
	place  index.Slot
	paged  bool // the line goes through a page
	intent bool // the part belongs to a committing transaction, and to no item
}

// ownerOf is for sessions that may wait.
func (s *Session) ownerOf(part record.Record) (o owner) {
	name, sp := part.Key(), space(part.Keyspace())
	id, n, role := le.Uint64(name), le.Uint32(name[8:]), name[12]
	if s.st.intending(part) {
		return owner{intent: true}
	}
	switch role {
	case roleIntent:
		return owner{}
	case roleChunkOfPart:
		name = name[partPrefix:]
		_, page, _ := s.lookup(s.st.key(name, sp|partBit))
		if page != nil && partsOf(page).chain.id == id {
			return s.ownerOf(page)
		}
		return owner{key: s.st.key(name[partPrefix:], sp), paged: true}
	}
	o = owner{key: s.st.key(name[partPrefix:], sp), paged: role != roleChunk}
	if e, root, _ := s.lookup(o.key); root != nil {
		p := partsOf(root)
		if o.paged && p.paging.id == id && p.paging.spans[role%seriesCount].has(n) || !o.paged && p.chain.id == id {
			o.root, o.place = root, e.Slot
		}
	}
	return o
}
