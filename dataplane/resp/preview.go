package resp

import "github.com/wirekv/wirekv/dataplane/internal/bypass"

// previews has the lone requests of the connections that are about to be fed.
type previews struct {
	requests [bypass.BatchSize]request
	words    [][]byte
	n        int // that are still to be prefetched
}

// Preview parses a request that is all of the input. A pipeline prefetches for itself.
func (v *connState) Preview(in []byte) {
	all := &v.handler.previews
	if all.n == len(all.requests) || in[0] != '*' || len(in) > maxPreview || v.short != (partial{}) {
		return
	}
	p := parser{session: v.handler.session, db: v.db, locked: v.locked, brief: true, words: all.words}
	one := (*[1]request)(all.requests[all.n:])
	if whole, _ := p.next(in, 0, &one[0]); whole && one[0].end == len(in) { // Feed meets any error again
		v.previewed, all.words = one, p.words
		all.n++
	}
}

// maxPreview bounds the words of all previews.
const maxPreview = 2 << 10

// endPreviews precedes each Feed.
func (h *handler) endPreviews() {
	if all := &h.previews; all.n > 0 {
		h.prefetch(all.requests[:all.n])
		all.words, all.n = all.words[:0], 0
	}
}

// next is parse, unless Preview has done that.
func (v *connState) next(in []byte, pos int) ([]request, partial, error) {
	if one := v.previewed; one != nil {
		v.previewed = nil
		return one[:], partial{}, nil
	}
	batch, short, err := v.parse(in, pos)
	v.handler.prefetch(batch)
	return batch, short, err
}
