package index

import "slices"

// Position returns the cursor from which a Slice includes a hash.
func (x *Index) Position(hash uint64) uint64 {
	return x.ShardOf(hash).i<<fingerprintBits | fingerprint(hash)
}

// ShardAt returns the number of the shard that a cursor is in.
func ShardAt(cursor uint64) int { return int(cursor >> fingerprintBits) }

// A Hit is a slot and its shard.
type Hit struct {
	Slot  Slot
	Shard Shard
}

const (
	// AnyKeyspace asks Slice for every slot.
	AnyKeyspace = 255

	fingerprints = 1 << fingerprintBits
	// maxSkipped keeps a Slice short in an index that has little for it.
	maxSkipped = 8192
)

// Slice appends about want slots to buf, among them all of a keyspace's items in the
// range that it covers. It returns the cursor at which to go on, or zero at the end.
// A cursor is a shard and a fingerprint, neither of which a key ever changes, so
// slices neither miss nor repeat a key that stays.
func (x *Index) Slice(keyspace uint8, cursor uint64, want int, buf []Hit) (hits []Hit, next uint64) {
	for skipped := 0; skipped < maxSkipped && cursor/fingerprints < x.shards; skipped++ {
		s, from, to := Shard{x, cursor / fingerprints}, cursor%fingerprints, uint64(fingerprints)
		if s.MayHave(keyspace) {
			buf, to = s.slice(keyspace, from, want-len(buf), buf)
			skipped += maxSkipped / 256
		}
		cursor += to - from
		if to < fingerprints || len(buf) >= want {
			break
		}
	}
	if cursor/fingerprints >= x.shards {
		return buf, 0
	}
	return buf, cursor
}

// MayHave reports whether Slice looks into the shard for a keyspace.
func (s Shard) MayHave(keyspace uint8) bool {
	// SetItems is done only when it has stored every count, so the second load sees
	// one of them if the first came too early.
	return keyspace == AnyKeyspace || s.header().items[keyspace].Load() != 0 || s.Miscounted() || s.header().items[keyspace].Load() != 0
}

// slice is Slice within a shard. It returns the fingerprint at which it stopped.
func (s Shard) slice(keyspace uint8, from uint64, want int, buf []Hit) (_ []Hit, to uint64) {
	s.Lock()
	defer s.Unlock()
	listed, count := keyspace != AnyKeyspace && s.listed(keyspace), s.header().slots.Load()
	if listed {
		count = s.header().items[keyspace].Load()
	}
	to = min(from+max(fingerprints*uint64(max(want, 1))/uint64(max(count, 1)), 1), fingerprints)
	if !listed {
		s.Each(func(e Entry) {
			if fp := e.Slot.fingerprint(); fp >= from && fp < to && !e.Slot.IsPlaceholder() {
				buf = append(buf, Hit{e.Slot, s})
			}
		})
		return buf, to
	}
	start := len(buf)
	for _, it := range s.x.lists[s.i] {
		if fp := it.fingerprint(); it.keyspace() == keyspace && fp >= from && fp < to {
			s.find(fp, func(slot Slot) bool {
				if !slot.IsPlaceholder() && !slices.ContainsFunc(buf[start:], func(h Hit) bool { return h.Slot.Same(slot) }) {
					buf = append(buf, Hit{slot, s})
				}
				return false
			})
		}
	}
	return buf, to
}
