package collection

import "github.com/wirekv/wirekv/store"

// A blob is a long element in a page of its own, so that changing its
// neighbours does not copy it. Blobs never move: a freed one leaves a hole for
// the next, unless it is at an end of the span.

// Offsets in a blob's cell.
const (
	blobPageAt   = 1
	blobLengthAt = 5
	blobHashAt   = 9
)

func blobLength(b []byte) int { return int(le.Uint32(b[blobLengthAt:])) }

// setBlob stores e in a page, and makes dst refer to it.
func (c base) setBlob(dst *cell, e []byte, hash uint32) {
	root := c.editRoot()
	n := le.Uint32(root[firstHoleAt:])
	if le.Uint32(root[holesAt:]) > 0 {
		copy(root[firstHoleAt:holesAt], c.obj.Page(sideSeries, n))
		add32(root[holesAt:], -1)
	} else {
		var first uint32
		first, n = c.obj.Span(sideSeries)
		c.obj.SetSpan(sideSeries, first, n+1)
	}
	// The caller's bytes need not outlast this call.
	page := c.tx.Alloc(len(e))
	copy(page, e)
	c.obj.SetPage(sideSeries, n, page)
	c.account(0, len(e))

	*dst = cell{headSize: blobCellSize}
	dst.head[0] = tagBlob
	le.PutUint32(dst.head[blobPageAt:], n)
	le.PutUint32(dst.head[blobLengthAt:], uint32(len(e)))
	le.PutUint32(dst.head[blobHashAt:], hash)
}

// element returns the string or blob in the cell at the front of b.
func (c base) element(b []byte) []byte {
	if b[0] == tagBlob {
		return c.obj.Page(sideSeries, le.Uint32(b[blobPageAt:]))
	}
	return text(b)
}

// freeBlobs frees the blobs of cells that are about to be dropped. It may
// replace the root, but moves nothing within it.
func (c base) freeBlobs(cells []byte) {
	for at := 0; at < len(cells); at += cellSize(cells, at) {
		if cells[at] == tagBlob {
			c.freeBlob(cells[at:])
		}
	}
}

func (c base) freeBlob(b []byte) {
	c.account(0, -blobLength(b))
	n := le.Uint32(b[blobPageAt:])
	switch first, end := c.obj.Span(sideSeries); {
	case n == end-1:
		c.obj.SetSpan(sideSeries, first, n)
	case n == first && c.obj.Type() != store.SortedSetType: // whose nodes must end at page 0
		c.obj.SetSpan(sideSeries, n+1, end)
	default:
		root := c.editRoot()
		c.obj.SetPage(sideSeries, n, c.extend(nil, root[firstHoleAt:holesAt]))
		le.PutUint32(root[firstHoleAt:], n)
		add32(root[holesAt:], 1)
	}
}
