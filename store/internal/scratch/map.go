package scratch

import "math/bits"

const (
	few  = 8    // entries are searched in order, which beats hashing
	kept = 1024 // is the most room that Reset keeps
)

// A Map is for the usual handful of entries, and also copes with millions. It
// keeps the order of insertion. The zero value is ready.
type Map[V any] struct {
	entries []entry[V]
	index   []int32 // open addressing, of 1 + an entry's place; empty while there are few
}

type entry[V any] struct {
	key   uint64
	value V
}

// slot returns the place in the index that has a key, or would.
func (m *Map[V]) slot(key uint64) *int32 {
	mask := uint64(len(m.index) - 1)
	for at := key * 0x9e3779b97f4a7c15 >> bits.LeadingZeros64(mask); ; at++ {
		if slot := &m.index[at&mask]; *slot == 0 || m.entries[*slot-1].key == key {
			return slot
		}
	}
}

func (m *Map[V]) find(key uint64) *V {
	if len(m.index) > 0 {
		if i := *m.slot(key); i > 0 {
			return &m.entries[i-1].value
		}
		return nil
	}
	for i := range m.entries {
		if m.entries[i].key == key {
			return &m.entries[i].value
		}
	}
	return nil
}

// Get returns a key's value, or the zero value.
func (m *Map[V]) Get(key uint64) (value V) {
	if p := m.find(key); p != nil {
		return *p
	}
	return value
}

// Put sets a key's value.
func (m *Map[V]) Put(key uint64, value V) {
	if p := m.find(key); p != nil {
		*p = value
		return
	}
	m.entries = append(m.entries, entry[V]{key, value})
	switch n := len(m.entries); {
	case 2*n <= len(m.index):
		*m.slot(key) = int32(n)
	case n > few:
		size := max(2*len(m.index), 32*few)
		if size > cap(m.index) {
			m.index = make([]int32, size)
		}
		m.index = m.index[:size]
		clear(m.index)
		for i := range m.entries {
			*m.slot(m.entries[i].key) = int32(i + 1)
		}
	}
}

// Len returns the number of entries.
func (m *Map[V]) Len() int { return len(m.entries) }

// All yields the entries.
func (m *Map[V]) All(yield func(uint64, V) bool) {
	for _, e := range m.entries {
		if !yield(e.key, e.value) {
			return
		}
	}
}

// Reset empties the map.
func (m *Map[V]) Reset() {
	if len(m.entries) > kept {
		*m = Map[V]{}
		return
	}
	clear(m.entries)
	m.entries, m.index = m.entries[:0], m.index[:0]
}
