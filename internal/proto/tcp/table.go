package tcp

import "math/bits"

// A table finds a connection by its flow, with linear probing. Unlike a map it holds no copy of the
// flows, which would take three times the memory.
type table struct {
	slots []*Conn // a power of two, and at most a quarter taken: each collision costs a cache miss
	n     int
	keys  [5]uint64 // secret, so that a peer cannot choose flows that collide
}

const minSlots = 1024

func (t *table) init(e *Engine) {
	t.slots = make([]*Conn, minSlots)
	for i := range t.keys {
		t.keys[i] = uint64(e.keyedHash(new(Flow), uint64(2*i+1)))<<32 | uint64(e.keyedHash(new(Flow), uint64(2*i+2)))
	}
}

func mix(a, b uint64) uint64 {
	high, low := bits.Mul64(a, b)
	return high ^ low
}

// home returns where the search for a flow starts.
func (t *table) home(f *Flow) int {
	k := &t.keys
	addresses := mix(f.remote[0]^k[0], f.remote[1]^k[1]) ^ mix(f.local[0]^k[2], f.local[1]^k[3])
	return int(mix(mix(addresses, f.ports^k[4]), k[0])) & (len(t.slots) - 1)
}

// place returns the slot that has a flow, or else the empty one that would.
func (t *table) place(f *Flow) int {
	for i := t.home(f); ; i = (i + 1) & (len(t.slots) - 1) {
		c := t.slots[i]
		if c == nil || c.is(f) {
			return i
		}
	}
}

func (t *table) find(f *Flow) *Conn { return t.slots[t.place(f)] }

func (t *table) add(c *Conn) {
	t.n++
	if 4*t.n > len(t.slots) {
		old := t.slots
		t.slots = make([]*Conn, 2*len(old))
		for _, other := range old {
			if other != nil {
				t.slots[t.place(&other.Flow)] = other
			}
		}
	}
	t.slots[t.place(&c.Flow)] = c
}

// remove moves up the later connections that the gap would hide.
func (t *table) remove(c *Conn) {
	t.n--
	gap, mask := t.place(&c.Flow), len(t.slots)-1
	for i := (gap + 1) & mask; t.slots[i] != nil; i = (i + 1) & mask {
		if (i-t.home(&t.slots[i].Flow))&mask >= (i-gap)&mask {
			t.slots[gap], gap = t.slots[i], i
		}
	}
	t.slots[gap] = nil
}
