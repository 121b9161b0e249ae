package segment

import (
	"encoding/binary"

	"github.com/wirekv/wirekv/store/internal/record"
)

// Walk visits the records of a segment, dead ones too, until visit returns
// false. It verifies what an earlier process wrote, and reports false if it had
// to stop at damage: where the next record starts is unknown from there on.
// sum is the record's true checksum, which its header may have lost.
func (l *Log) Walk(id ID, visit func(location uint64, r record.Record, sum uint32) bool) (intact bool) {
	st, verify := l.state(id), l.locals[id].inherited.Load()
	data, base := l.Bytes(id)[:st.used], int(id)<<l.sizeShift
	for at, ordinal := 0, 0; at < len(data); ordinal++ {
		r := record.Parse(data[at:])
		if r == nil || r.Kind() == 0 {
			return false
		}
		sum := r.Sum()
		if verify {
			if sum = r.ComputeSum(); sum != r.Sum() && !l.spareMatches(id, st, ordinal, sum) {
				return false
			}
		}
		if !visit(uint64(base+at)>>(l.unitShift&63), r, sum) {
			break
		}
		at += l.Footprint(len(r))
	}
	return true
}

// Verified is At for a location that may be wrong and a record that may be
// damaged. The record is good if any of its checksums matches.
func (l *Log) Verified(location uint64) (r record.Record, sum uint32) {
	if r = l.At(location); r == nil || r.Kind() == 0 {
		return nil, 0
	}
	id := l.Of(location)
	st, at := l.state(id), int(location<<l.unitShift)%l.size
	if st.queue == Free || at+len(r) > st.used {
		return nil, 0
	}
	if sum = r.ComputeSum(); sum == r.Sum() {
		return r, sum
	}
	// Records do not store their position among the spare checksums: it is
	// needed so rarely that counting is cheaper than two bytes in each.
	data, ordinal := l.Bytes(id), 0
	for next := 0; next < at; ordinal++ {
		before := record.Parse(data[next:at])
		if before == nil {
			return nil, 0
		}
		next += l.Footprint(len(before))
	}
	if !l.spareMatches(id, st, ordinal, sum) {
		return nil, 0
	}
	return r, sum
}

func (l *Log) spareMatches(id ID, st state, ordinal int, sum uint32) bool {
	for n := 1; n < st.checksums; n++ {
		if binary.LittleEndian.Uint32(l.Bytes(id)[spareOffset(l.size, ordinal, n, st.checksums):]) == sum {
			return true
		}
	}
	return false
}
