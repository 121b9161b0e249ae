package segment

import (
	"encoding/binary"

	"github.com/wirekv/wirekv/store/internal/record"
)

// Walk visits the records of a segment, dead ones too, until visit returns
// false. data is its bytes, or a copy. Walk verifies what an earlier process
// wrote or a device held, and reports false if it had to stop at damage: where
// the next record starts is unknown from there on. sum is the record's plain
// checksum, which its header may not have.
func (l *Log) Walk(id ID, data []byte, visit func(location uint64, r record.Record, sum uint32) bool) (intact bool) {
	st, verify, salt := l.state(id), l.locals[id].inherited.Load(), uint32(0)
	if l.data == nil {
		verify, salt = true, l.Salt(id)
	}
	data, base := data[:st.used], int(id)<<l.sizeShift
	ordinal := 0
	for at := 0; at < len(data); ordinal++ {
		if l.page != 0 {
			at += padding(data, at, l.page)
		}
		r := record.Parse(data[at:])
		if r == nil || r.Kind() == 0 {
			return false
		}
		sum := r.Sum()
		if verify {
			if sum = r.ComputeSum(); sum != r.Sum()^salt && !l.spareMatches(id, st, ordinal, sum) {
				return false
			}
		}
		if !visit(uint64(base+at)>>(l.unitShift&63), r, sum) {
			return true
		}
		at += l.Footprint(len(r))
	}
	// A record that damage has turned into zeros would pass for padding.
	return l.page == 0 || uint32(ordinal) == l.headers[id].records.Load()
}

// padding returns how far the next page is, if no record starts before it.
func padding(data []byte, at, page int) int {
	rest := data[at:min(at+page-at%page, len(data))]
	if at%page == 0 || len(rest) >= record.MinSize && record.Record(rest).Kind() != 0 {
		return 0
	}
	return len(rest)
}

// InCopy is Verified for a lower tier's segment that has been loaded.
func (l *Log) InCopy(data []byte, location uint64) (r record.Record, sum uint32) {
	r = record.Parse(data[min(int(l.Offset(location))%l.size, len(data)):])
	if r == nil || r.Kind() == 0 || r.ComputeSum() != r.Sum()^l.Salt(l.Of(location)) {
		return nil, 0
	}
	return r, r.ComputeSum()
}

// Verified is At for a location that may be wrong and a record that may be
// damaged. The record is good if any of its checksums matches.
func (l *Log) Verified(location uint64) (r record.Record, sum uint32) {
	if r = l.At(location); r == nil || r.Kind() == 0 {
		return nil, 0
	}
	id := l.Of(location)
	st, at := l.stateForReader(id), int(location<<l.unitShift)%l.size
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
	for n := 1; n < st.checksums && l.data != nil; n++ {
		if binary.LittleEndian.Uint32(l.Bytes(id)[spareOffset(l.size, ordinal, n, st.checksums):]) == sum {
			return true
		}
	}
	return false
}
