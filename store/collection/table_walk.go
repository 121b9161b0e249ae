package collection

import (
	"math/bits"
	"math/rand/v2"
)

// An Entry is a field of a hash or a member of a set. A long key or value is
// fetched only when asked for.
type Entry struct {
	from  base
	cells []byte
}

// Key returns the field or member.
func (e Entry) Key() []byte { return e.from.element(e.cells) }

// Value returns a field's value, and nil for a member.
func (e Entry) Value() []byte {
	if at := cellSize(e.cells, 0); at < len(e.cells) {
		return e.from.element(e.cells[at:])
	}
	return nil
}

func (t table) visit(entries []byte, yield func(Entry) bool) bool {
	for len(entries) > 0 {
		size := t.entrySize(entries, 0)
		if !yield(Entry{t.base, entries[:size]}) {
			return false
		}
		entries = entries[size:]
	}
	return true
}

// All yields every entry. The collection must not change meanwhile.
func (t table) All(yield func(Entry) bool) {
	if t.packed() {
		t.visit(t.obj.Value()[packedBodyAt:], yield)
		return
	}
	for n := range t.buckets() {
		if !t.visit(t.obj.Page(mainSeries, n), yield) {
			return
		}
	}
}

// Scan visits about want entries and returns the cursor to go on from. A scan
// starts and ends at 0, and meets every entry that is there throughout.
//
// The cursor counts through the hashes with their bits reversed. In that order
// each bucket is one stretch, which splitting and merging only cut or join.
func (t table) Scan(cursor uint64, want int, visit func(Entry)) uint64 {
	each := func(e Entry) bool {
		visit(e)
		want--
		return true
	}
	if t.packed() {
		t.All(each)
		return 0
	}
	for hash := uint32(cursor); ; {
		bucket, mask := bucketOf(hash, t.buckets())
		t.visit(t.obj.Page(mainSeries, bucket), each)
		hash = bits.Reverse32(bits.Reverse32(hash|^mask) + 1)
		if hash == 0 || want <= 0 {
			return uint64(hash)
		}
	}
}

// draw finds each entry with the same chance. It takes the buckets for rows of
// the widest one's length, and tries places until one is taken.
func (t table) draw(s *spot) {
	root := t.obj.Value()
	for {
		if root[formAt] == formPacked {
			*s = spot{packed: true, page: root, at: packedBodyAt, passed: rand.IntN(t.Len())}
		} else {
			*s = spot{bucket: rand.Uint32N(t.buckets()), passed: rand.IntN(int(le.Uint32(root[widestAt:])))}
			s.page = t.obj.Page(mainSeries, s.bucket)
		}
		for i := 0; i < s.passed && s.at < len(s.page); i++ {
			s.at += t.entrySize(s.page, s.at)
		}
		if s.at < len(s.page) {
			s.end = s.at + t.entrySize(s.page, s.at)
			return
		}
	}
}

// Random returns any entry, each with the same chance. There must be one.
func (t table) Random() Entry {
	var s spot
	t.draw(&s)
	return Entry{t.base, s.page[s.at:s.end]}
}

// Sample visits n different entries, or all if there are fewer. Each choice of
// n is as likely as any other.
func (t table) Sample(n int, visit func(Entry)) {
	left := t.Len()
	if n > left/sparseSample || t.packed() {
		for e := range t.All {
			if rand.IntN(left) < n {
				visit(e)
				n--
			}
			left--
		}
		return
	}
	for taken := map[[2]int]bool{}; len(taken) < n; {
		var s spot
		t.draw(&s)
		if place := [2]int{int(s.bucket), s.at}; !taken[place] {
			taken[place] = true
			visit(Entry{t.base, s.page[s.at:s.end]})
		}
	}
}

// sparseSample is about how many entries can be passed for the cost of a draw.
const sparseSample = 16
