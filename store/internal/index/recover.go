package index

import "github.com/wirekv/wirekv/store/internal/record"

// A checked word is 40 bits of value under 24 bits that depend on them all, so
// that one atomic store replaces both and damage is noticed.
const (
	valueBits   = 40
	journalSalt = 1 << 32 // a shard's salt is its number
	moving      = 1 << 16
)

func checked(salt, value uint64) uint64 {
	h := (value + (salt+1)*0xbf58_476d_1ce4_e5b9) * 0x9e37_79b9_7f4a_7c15
	h = (h ^ h>>29) * 0x94d0_49bb_1331_11eb
	return (h>>valueBits|1)<<valueBits | value
}

func uncheck(salt, word uint64) (value uint64, ok bool) {
	value = word % (1 << valueBits)
	return value, checked(salt, value) == word
}

func (s Shard) storeRows(rows int, flags uint64) {
	s.header().rows.Store(checked(s.i, uint64(rows)|flags))
}

// Open takes over the index of an earlier process, however that ended. It reads
// the shards' headers, and the slots of only those shards that were being
// rearranged or whose header is damaged. It returns the number of the latter.
func Open(c Config) (x *Index, damaged int) {
	x = newIndex(c)
	if v, ok := uncheck(journalSalt, x.journalWord.Load()); ok && v>>16 < x.shards && int(v&rowsMask) <= c.Rows {
		Shard{x, v >> 16}.applyJournal(int(v&rowsMask), c.Rows)
	}
	for i := range x.Shards() {
		s := x.Shard(i)
		s.local().unlisted = 1<<record.Keyspaces - 1
		v, ok := uncheck(s.i, s.header().rows.Load())
		if rows := int(v & rowsMask); !ok || rows == 0 || rows > c.Rows {
			damaged++
		} else if v&moving == 0 {
			x.shapes[i].Store(v)
			continue
		}
		// Rows that a shard does not use are zero, so its size is not needed.
		slots, _ := x.fillJournal(s.column(uint64(c.Rows)), c.Rows, true)
		s.header().slots.Store(slots)
		s.applyJournal(c.Rows, c.Rows)
	}
	return x, damaged
}

// Recount corrects the shard's count of slots, and returns by how much it was
// too high. The shard must be locked.
func (s Shard) Recount() int {
	var n int32
	s.Each(func(Entry) { n++ })
	return int(s.header().slots.Swap(n) - n)
}

// Holds reports whether a hash belongs to this shard.
func (s Shard) Holds(hash uint64) bool { return s.x.ShardOf(hash) == s }
