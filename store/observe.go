package store

import "slices"

// An Observer is told before anything changes, so that it can drop what it holds
// of the old value first. Its methods run under the key's lock: they must be
// quick, and must not call the store.
//
// To take a copy that no change can slip past, read the item and keep the copy
// inside one Transact.
type Observer interface {
	// Changing precedes every write, touch, removal and eviction of a key. An
	// item's deadline passes unannounced. k.Name lasts only for the call.
	Changing(k Key)
	// ChangingAll precedes a flush or a swap of a database.
	ChangingAll(db int)
}

// Observe adds an observer for the rest of the store's life.
func (st *Store) Observe(o Observer) {
	for {
		old := st.observers.Load()
		if st.observers.CompareAndSwap(old, new(append(slices.Clip(*old), o))) {
			return
		}
	}
}

func (st *Store) changing(k Key) {
	if !k.isPart() {
		for _, o := range *st.observers.Load() {
			o.Changing(k)
		}
	}
}

func (st *Store) changingAll(db int) {
	for _, o := range *st.observers.Load() {
		o.ChangingAll(db)
	}
}
