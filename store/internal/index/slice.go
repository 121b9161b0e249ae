package index

// Position returns the cursor from which a Slice includes a hash.
func (x *Index) Position(hash uint64) uint64 {
	return x.ShardOf(hash).i<<fingerprintBits | fingerprint(hash)
}

// A Hit is a slot and its shard.
type Hit struct {
	Slot  Slot
	Shard Shard
}

// Slice appends about want slots to buf, and returns the cursor at which to go
// on, or zero at the end. A cursor is a shard and a fingerprint, neither of which
// a key ever changes, so slices neither miss nor repeat a key that stays.
func (x *Index) Slice(cursor uint64, want int, buf []Hit) (hits []Hit, next uint64) {
	const span = 1 << fingerprintBits
	// The bound on shards keeps a call short in an index that is nearly empty.
	for range 256 {
		if cursor/span >= x.shards {
			return buf, 0
		}
		s, from := Shard{x, cursor / span}, cursor%span
		s.Lock()
		width := max(span*uint64(want-len(buf))/uint64(max(s.header().slots.Load(), 1)), 1)
		to := min(from+width, span)
		s.Each(func(e Entry) {
			if fp := e.Slot.fingerprint(); fp >= from && fp < to {
				buf = append(buf, Hit{e.Slot, s})
			}
		})
		s.Unlock()
		if cursor += to - from; to < span || len(buf) >= want {
			break
		}
	}
	if cursor/span >= x.shards {
		return buf, 0
	}
	return buf, cursor
}
