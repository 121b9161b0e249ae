package collection

import "math/bits"

// A table grows and shrinks by linear hashing: one bucket at a time, so that no
// command rewrites more than three. A bucket holds bucketEntries on average, or
// fewer if they are long, but never so few that pageCost outweighs them.
const (
	bucketEntries    = 8
	minBucketEntries = 3
	bucketBytes      = 512
)

func (t table) buckets() uint32 {
	_, end := t.obj.Span(mainSeries)
	return end
}

// bucketOf returns a hash's bucket, and the bits of the hash that chose it.
func bucketOf(hash, buckets uint32) (bucket, mask uint32) {
	mask = 1<<bits.Len32(buckets) - 1
	if (hash|(mask^mask>>1))&mask >= buckets {
		mask >>= 1 // it has not been split yet
	}
	return hash & mask, mask
}

// parentOf returns the bucket that bucket n is split from.
func parentOf(n uint32) uint32 { return n &^ (1 << (bits.Len32(n) - 1)) }

// wanted returns the number of buckets that the entries would fill.
func (t table) wanted() uint32 {
	count := t.Len()
	return uint32(max(count/bucketEntries, min(count/minBucketEntries, t.bytes()/bucketBytes)))
}

// noteWidth keeps the bound on a bucket's entries that Random relies on.
func (t table) noteWidth(entries int) {
	if uint32(entries) > le.Uint32(t.obj.Value()[widestAt:]) {
		le.PutUint32(t.editRoot()[widestAt:], uint32(entries))
	}
}

func (t table) grow() {
	n := t.buckets()
	if t.wanted() <= n {
		return
	}
	parent := parentOf(n)
	page := t.writable(t.obj.Page(mainSeries, parent))
	stay, leave := page[:0], t.splice(nil, 0, 0, len(page))[:0]
	for at := 0; at < len(page); {
		entry := page[at : at+t.entrySize(page, at)]
		at += len(entry)
		if t.hashOfCell(entry)&(n^parent) == 0 {
			stay = append(stay, entry...)
		} else {
			leave = append(leave, entry...)
		}
	}
	t.obj.SetSpan(mainSeries, 0, n+1)
	t.obj.SetPage(mainSeries, parent, stay)
	t.obj.SetPage(mainSeries, n, leave)
}

func (t table) hashOfCell(b []byte) uint32 {
	if b[0] == tagBlob {
		return le.Uint32(b[blobHashAt:])
	}
	return t.hash(text(b))
}

// shrink leaves some slack, so that a table of steady size does not split and
// merge the same bucket over and over.
func (t table) shrink() {
	last, wanted := t.buckets()-1, t.wanted()
	if last <= wanted+wanted/4 {
		return
	}
	parent := parentOf(last)
	page := t.extend(t.obj.Page(mainSeries, parent), t.obj.Page(mainSeries, last))
	t.obj.SetPage(mainSeries, parent, page)
	t.obj.SetSpan(mainSeries, 0, last)
	entries := 0
	for at := 0; at < len(page); at += t.entrySize(page, at) {
		entries++
	}
	t.noteWidth(entries)
}
