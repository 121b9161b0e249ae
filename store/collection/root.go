package collection

import "github.com/wirekv/wirekv/store"

// Offsets in a root value.
const (
	formAt       = 0
	countAt      = 1
	packedBodyAt = 5
	bytesAt      = 5
	firstHoleAt  = 13
	holesAt      = 17
	pagedBodyAt  = 21
)

const (
	formPacked = iota
	formPaged
)

// The two series of pages.
const (
	mainSeries = iota // a list's pages, or a table's buckets
	sideSeries        // blobs and tree nodes
)

// pageCost is about what the store spends on a page beside its bytes.
const pageCost = 56

// base is what the four types have in common.
type base struct {
	tx  *store.Tx
	obj *store.Object
}

// open gives a new object its empty root, of the given size.
func open(tx *store.Tx, obj *store.Object, emptySize int) base {
	c := base{tx, obj}
	if len(obj.Value()) == 0 {
		c.reset(formPacked, emptySize)
	}
	return c
}

// Len returns the number of elements.
func (c base) Len() int { return int(le.Uint32(c.obj.Value()[countAt:])) }

func (c base) packed() bool { return c.obj.Value()[formAt] == formPacked }

// bytes returns the size of a paged collection's cells and blobs.
func (c base) bytes() int { return int(le.Uint64(c.obj.Value()[bytesAt:])) }

// Size estimates, in constant time, the bytes that a collection takes up.
func Size(obj *store.Object) int64 {
	c := base{obj: obj}
	size := obj.Size()
	if c.packed() {
		return int64(size)
	}
	for series := range sideSeries + 1 {
		first, end := obj.Span(series)
		size += int(end-first) * pageCost
	}
	if obj.Type() == store.SortedSetType {
		size += min(c.bytes(), c.Len()*(scoreSize+maxTreeMember))
	}
	return int64(size + c.bytes())
}

// splice returns b with the drop bytes at b[at] replaced by room for add bytes.
// The result may be written to, and must be handed back to the object.
//
// Spare capacity marks a slice that this run has made, and which is therefore
// changed in place. So a run that touches a page many times copies it only as
// it grows.
func (c base) splice(b []byte, at, drop, add int) []byte {
	size := len(b) - drop + add
	room := size + 1
	if cap(b) > len(b) {
		if size < cap(b) {
			if add != drop {
				copy(b[at+add:size], b[at+drop:])
			}
			return b[:size]
		}
		room += size / 2
	}
	fresh := c.tx.Alloc(room)[:size:room]
	copy(fresh, b[:at])
	copy(fresh[at+add:], b[at+drop:])
	return fresh
}

// writable is splice without a change of size.
func (c base) writable(b []byte) []byte {
	if cap(b) > len(b) {
		return b
	}
	return c.splice(b, len(b), 0, 0)
}

// extend is append in the transaction's scratch.
func (c base) extend(b, more []byte) []byte {
	at := len(b)
	b = c.splice(b, at, 0, len(more))
	copy(b[at:], more)
	return b
}

// editRoot returns the root value for changing in place.
func (c base) editRoot() []byte {
	root := c.writable(c.obj.Value())
	c.obj.SetValue(root)
	return root
}

// account notes a change in the number of elements and in their stored size.
func (c base) account(elements, bytes int) {
	root := c.editRoot()
	add32(root[countAt:], elements)
	if root[formAt] == formPaged {
		le.PutUint64(root[bytesAt:], le.Uint64(root[bytesAt:])+uint64(bytes))
	}
}

// reset empties the collection, and gives it a root of size zeroed bytes. The
// old root and pages stay readable.
func (c base) reset(form byte, size int) []byte {
	const headroom = 64 // for the first elements
	root := c.tx.Alloc(size + headroom)[: size : size+headroom]
	clear(root)
	root[formAt] = form
	if len(c.obj.Value()) > 0 {
		c.obj.SetSpan(mainSeries, 0, 0)
		c.obj.SetSpan(sideSeries, 0, 0)
	}
	c.obj.SetValue(root)
	return root
}

// wantsRebuild reports whether a paged collection has shrunk to a quarter of
// what may be packed, or spends more on holes than on its elements. Either
// takes enough removals to pay for building it anew.
func (c base) wantsRebuild(limit packLimit) bool {
	root := c.obj.Value()
	if root[formAt] == formPacked {
		return false
	}
	count, bytes, holes := c.Len(), c.bytes(), int(le.Uint32(root[holesAt:]))
	return count <= limit.count/4 && bytes <= limit.bytes/4 || holes*pageCost > bytes+4096
}

// A packLimit bounds a packed collection.
type packLimit struct{ count, bytes int }

// A dump is a sequence of elements, each behind its length, that outlives the
// collection it was taken from.
type dump []byte

func (c base) save(d dump, e []byte) dump {
	at := len(d)
	d = c.splice(d, at, 0, 4+len(e))
	le.PutUint32(d[at:], uint32(len(e)))
	copy(d[at+4:], e)
	return d
}

func (d *dump) next() []byte {
	end := 4 + int(le.Uint32(*d))
	e := (*d)[4:end:end]
	*d = (*d)[end:]
	return e
}

func get16(b []byte) int        { return int(le.Uint16(b)) }
func add16(b []byte, delta int) { le.PutUint16(b, le.Uint16(b)+uint16(delta)) }
func add32(b []byte, delta int) { le.PutUint32(b, le.Uint32(b)+uint32(delta)) }
