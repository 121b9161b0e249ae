package scratch

import "testing"

func TestMapAcrossResets(t *testing.T) {
	var m Map[int]
	for round, size := range []int{3, few + 1, 5000, 200, few, 700} {
		key := func(i int) uint64 { return uint64(i%2)<<32 | uint64(i+round) }
		for i := range size {
			if m.Get(key(i)) != 0 {
				t.Fatalf("round %d: key %d is there before it is put", round, i)
			}
			m.Put(key(i), -1)
			m.Put(key(i), i+1)
		}
		i := 0
		for k, v := range m.All {
			if k != key(i) || v != i+1 || m.Get(k) != v {
				t.Fatalf("round %d: entry %d is %x, %d", round, i, k, v)
			}
			i++
		}
		if i != size || m.Len() != size {
			t.Fatalf("round %d: %d entries, want %d", round, i, size)
		}
		m.Reset()
	}
}
