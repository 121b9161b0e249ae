package store

import "github.com/wirekv/wirekv/store/internal/record"

// Item is a value and what is kept with it.
type Item struct {
	// Value, when the store fills it in, is a read-only view that lasts until
	// the session's next call. It may be an argument of that call.
	Value []byte
	// CAS names this version of the item. The store never gives one out twice.
	CAS      uint64
	Deadline Deadline
	// Flags belong to the client.
	Flags uint32
	// Stale marks an item that a client has invalidated but that may still be
	// served, and Claimed one that some client has been told to refill.
	Stale, Claimed bool
	// Fetched reports that the value had been read before. Writes ignore it.
	Fetched bool
}

func (it *Item) fill(r record.Record, fetched bool) {
	it.Value, it.CAS, it.Deadline, it.Flags = r.Value(), r.CAS(), Deadline(r.Deadline()), r.Flags()
	it.Stale, it.Claimed, it.Fetched = r.Stale(), r.Claimed(), fetched
}

// Status is the outcome of an operation.
type Status uint8

// The outcomes.
const (
	OK        Status = iota
	NotFound         // there is no such item
	Expired          // a read found only an item whose deadline has passed
	Flushed          // a read found only an item from before a flush
	Exists           // the item has another CAS
	NotStored        // the mode's condition does not hold
	NotNumber        // the value is not a decimal unsigned 64-bit number
	TooLarge         // the key or the value is over the limit
	NoMemory         // the store is full and may not evict

	// conflict sends an operation round again: the item changed under it.
	conflict Status = 255
)

// Missing reports whether the status means that there is no item.
func (s Status) Missing() bool { return s == NotFound || s == Expired || s == Flushed }

func (s Status) String() string {
	names := [...]string{"ok", "not found", "expired", "flushed", "exists", "not stored", "not a number", "too large", "no memory"}
	if int(s) < len(names) {
		return names[s]
	}
	return "unknown"
}
