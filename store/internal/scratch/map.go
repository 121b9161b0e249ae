package scratch

// few is how many entries are searched in order, which beats hashing.
const few = 12

// A Map is for the usual handful of entries, and also copes with millions. It
// keeps the order of insertion. The zero value is ready.
type Map[V any] struct {
	entries []entry[V]
	index   map[uint64]int // nil while there are few
}

type entry[V any] struct {
	key   uint64
	value V
}

func (m *Map[V]) find(key uint64) *V {
	if m.index != nil {
		if i, ok := m.index[key]; ok {
			return &m.entries[i].value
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
	if m.index != nil {
		m.index[key] = len(m.entries) - 1
	} else if len(m.entries) > few {
		m.index = make(map[uint64]int)
		for i, e := range m.entries {
			m.index[e.key] = i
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
	if m.index != nil {
		*m = Map[V]{}
		return
	}
	clear(m.entries)
	m.entries = m.entries[:0]
}
