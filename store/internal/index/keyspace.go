package index

import (
	"slices"

	"github.com/wirekv/wirekv/store/internal/record"
)

// A slot does not say which keyspace its key is in. So that a small keyspace can be
// scanned without reading the records of a large one, each shard counts its items by
// keyspace, and lists the fingerprints of those keyspaces that have few there. The
// lists are not stored: after a restart a keyspace is unlisted until it is recounted
// or empty.
const (
	maxListed = 256 // in a shard: 0.4% of the memory that it serves
	fewItems  = 32  // are listed even if they are most of the shard
)

// An Item is a keyspace and a fingerprint.
type Item uint32

// ItemOf returns the Item of a key.
func ItemOf(keyspace uint8, hash uint64) Item {
	return Item(keyspace)<<fingerprintBits | Item(fingerprint(hash))
}

// Item returns the Item of a slot whose key is in a keyspace.
func (s Slot) Item(keyspace uint8) Item { return ItemOf(keyspace, uint64(s)) }

func (it Item) keyspace() uint8 { return uint8(it>>fingerprintBits) % record.Keyspaces }

func (it Item) fingerprint() uint64 { return uint64(it) % (1 << fingerprintBits) }

// Items returns the number of items in a keyspace.
func (x *Index) Items(keyspace uint8) (n int64) {
	for i := range x.headers {
		n += int64(max(0, x.headers[i].items[keyspace].Load()))
	}
	return n
}

// AllItems is Items for every keyspace.
func (x *Index) AllItems() (n [record.Keyspaces]int64) {
	for i := range x.headers {
		for keyspace := range n {
			n[keyspace] += int64(max(0, x.headers[i].items[keyspace].Load()))
		}
	}
	return n
}

// AddItem precedes the insertion of an item's slot, and RemoveItem follows its
// removal. So a crash can leave a count too high, but never hides an item.
func (s Shard) AddItem(it Item) {
	count, bit, local := &s.header().items[it.keyspace()], uint16(1)<<it.keyspace(), s.local()
	n := max(count.Load(), 0) + 1
	count.Store(n)
	if n == 1 && !s.Miscounted() {
		local.unlisted &^= bit
	}
	switch list := &s.x.lists[s.i]; {
	case local.unlisted&bit != 0:
	case n > fewItems && 2*n > s.header().slots.Load():
		s.unlist(it.keyspace())
	default:
		*list = append(*list, it)
		if len(*list) > maxListed {
			s.unlist(s.mostListed())
		}
	}
}

// RemoveItem undoes AddItem.
func (s Shard) RemoveItem(it Item) {
	count := &s.header().items[it.keyspace()]
	count.Store(max(count.Load()-1, 0))
	if !s.listed(it.keyspace()) {
		return
	}
	list := s.x.lists[s.i]
	if i := slices.Index(list, it); i >= 0 {
		list[i] = list[len(list)-1]
		s.x.lists[s.i] = list[:len(list)-1]
	}
}

// ClearItems is RemoveItem for a whole keyspace.
func (s Shard) ClearItems(keyspace uint8) {
	s.header().items[keyspace].Store(0)
	s.unlist(keyspace)
	s.local().unlisted &^= 1 << keyspace
}

// SetItems replaces the counts and the lists with the result of a recount.
func (s Shard) SetItems(items []Item) {
	s.SetMiscounted() // scans read the counts without the lock
	for keyspace := range uint8(record.Keyspaces) {
		s.ClearItems(keyspace)
	}
	for _, it := range items {
		s.AddItem(it)
	}
	s.header().miscounted.Store(0)
}

// SetMiscounted notes, for the next process too, that the shard needs a recount.
func (s Shard) SetMiscounted() { s.header().miscounted.Store(1) }

// Miscounted reports whether it does.
func (s Shard) Miscounted() bool { return s.header().miscounted.Load() != 0 }

func (s Shard) listed(keyspace uint8) bool { return s.local().unlisted>>keyspace&1 == 0 }

func (s Shard) unlist(keyspace uint8) {
	s.local().unlisted |= 1 << keyspace
	list := &s.x.lists[s.i]
	*list = slices.DeleteFunc(*list, func(it Item) bool { return it.keyspace() == keyspace })
	if len(*list) == 0 {
		*list = nil
	}
}

func (s Shard) mostListed() uint8 {
	var counts [record.Keyspaces]int
	for _, it := range s.x.lists[s.i] {
		counts[it.keyspace()]++
	}
	return uint8(slices.Index(counts[:], slices.Max(counts[:])))
}
