package store

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/state"
)

// canResizeTo reports whether the file's layout should serve another memory
// limit. Far from the one that it was made for it wastes memory, but a rebuild
// would lose the lower tiers' items.
func (st *Store) canResizeTo(limit int64) bool {
	h := st.file.Header()
	least, most := h.Layout.Range()
	if h.Lower == [state.LowerTiers]state.Lower{} {
		least, most = max(least, h.Design/4), min(most, 4*h.Design)
	}
	return limit >= least && limit <= most
}

// rebuild copies the items into a new file, which then takes the old one's name.
// On success the old store is closed.
func (st *Store) rebuild() (fresh *Store, err error) {
	if err := st.attach(lowerFiles{}); err != nil {
		return nil, err
	}
	st.completeIntents()
	path, err := filepath.EvalSymlinks(st.opts.File)
	if err != nil {
		return nil, err
	}
	f, err := mem.OpenLocked(path+".resizing", os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, err
	}
	if _, err := state.Inspect(f, *st.opts.boot); err != nil {
		return nil, errors.Join(err, f.Close()) // not a leftover of ours
	}
	h := st.file.Header()
	if fresh, err = create(f, st.opts, h.CASCeiling); err != nil {
		return nil, errors.Join(err, os.Remove(f.Name()), f.Close())
	}
	fresh.clockBase = h.ClockBase
	fresh.flushAt.Store(h.FlushAt)
	fresh.file.Update(func(n *state.Header) { n.ClockBase, n.FlushAt = h.ClockBase, h.FlushAt })

	// What was read goes last, so that it is the last to be evicted.
	if err = errors.Join(st.copyTo(fresh, false), st.copyTo(fresh, true)); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(f.Name()), fresh.Close())
	}
	old, _ := st.file.Unmap()
	_ = old.Close() // it has no name any more
	return fresh, nil
}

// copyTo writes the items that were read, or those that were not, to dst.
func (st *Store) copyTo(dst *Store, fetched bool) error {
	from, to := st.NewSession(), dst.NewSession()
	defer from.Close()
	defer to.Close()
	var slots []index.Slot
	for i := range st.index.Shards() {
		slots = snapshot(st.index.Shard(i), slots)
		for _, slot := range slots {
			r := st.record(slot)
			if slot.Tier() != index.DRAM || slot.Fetched() != fetched || r == nil || r.Kind().IsPart() {
				continue
			}
			status := OK
			from.Transact(func(source *Tx) bool {
				if o := source.Peek(st.keyOf(r)); o != nil {
					status = to.Transact(func(tx *Tx) bool {
						tx.Copy(o, to.KeyIn(o.key.DB(), o.key.Name())).header.CAS = o.header.CAS
						return true
					})
				}
				return false
			})
			if status == NoMemory && st.opts.NoEvict {
				return errors.New("the items do not fit, and may not be evicted")
			}
		}
		to.Release()
	}
	return nil
}
