package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"os"

	"github.com/wirekv/wirekv/store/internal/device"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
	"github.com/wirekv/wirekv/store/internal/state"
)

const (
	minLowerSegments = 16
	maxLowerSegment  = 32 << 20
)

// lowerFile is a lower tier's file, open and locked. The zero value is none.
type lowerFile struct {
	*os.File
	label device.Label
}

type lowerFiles [state.LowerTiers]lowerFile

func (o *Options) lower() [state.LowerTiers]Tier { return [...]Tier{o.PMem, o.Flash} }

// openLower opens the lower tiers' files, and changes none.
func openLower(opts Options) (files lowerFiles, err error) {
	inherited := opts.Inherit[min(1, len(opts.Inherit)):]
	for i, t := range opts.lower() {
		f := &files[i]
		switch {
		case t.Path == "":
		case opts.Inherit == nil:
			f.File, f.label, err = device.Open(t.Path, opts.ForceTiers)
		case len(inherited) == 0:
			err = fmt.Errorf("%s was not handed over", t.Path)
		default:
			f.File, inherited = inherited[0], inherited[1:]
			f.label, err = device.ReadLabel(f.File)
		}
		if err != nil {
			return files, err
		}
	}
	return files, nil
}

func (files lowerFiles) close() (err error) {
	for _, f := range files {
		if f.File != nil {
			err = errors.Join(err, f.Close())
		}
	}
	return err
}

// planLower cuts the lower tiers into segments, no smaller than those above. It
// also returns the DRAM that they take beside their slots.
func planLower(opts Options, layout state.Layout, design int64) (plans [state.LowerTiers]state.Lower, overhead int64, err error) {
	size := int64(layout.SegmentSize)
	largest := max(size, min(int64(1)<<(bits.Len64(uint64(design/16))-1), maxLowerSegment))
	for i, t := range opts.lower() {
		if t.Path == "" {
			continue
		}
		least, most := minLowerSegments*size, int64(layout.MaxLower)*largest
		if t.Size < least || t.Size > most {
			return plans, 0, fmt.Errorf("beside %d MB of memory, %s can have %d to %d MB", design>>20, t.Path, (least+1<<20-1)>>20, most>>20)
		}
		for t.Size/size > int64(layout.MaxLower) {
			size *= 2
		}
		plans[i] = state.Lower{SegmentSize: uint32(size), Segments: uint32(t.Size / size)}
		overhead += size + t.Size/size*2*segment.HeaderSize
		if index.PMem+index.Tier(i) == index.Flash {
			overhead += 2*size + flashCache(design)
		}
	}
	return plans, overhead, nil
}

// flashCache is the DRAM for records on their way from flash.
func flashCache(memory int64) int64 { return min(memory/128, 64<<20) }

// attach gives the store its lower tiers. The items on a device that is missing,
// or is not the one that the index knows, are dropped.
func (st *Store) attach(files lowerFiles) error {
	h := st.file.Header()
	plans, _, err := planLower(st.opts, h.Layout, h.Design)
	if err != nil {
		return err
	}
	upper := st.tiers[index.DRAM]
	for i, f := range files {
		id, known := index.PMem+index.Tier(i), h.Lower[i]
		if why := mismatch(known, plans[i], f); why != "" {
			st.log.Warn("dropping the items of a tier", "tier", tierNames[id], "cause", why)
			st.dropTier(id)
			known = state.Lower{}
			st.file.Update(func(h *state.Header) { h.Lower[i] = known })
		} else if known.Segments == 0 && f.label.SegmentSize != 0 {
			st.log.Warn("a tier starts empty: the index of what it held is gone. It is kept in the state file, and saved to the tier by a clean shutdown; "+
				"a power loss, or a run without a state file, loses it", "tier", tierNames[id], "file", f.Name())
		}
		if f.File == nil {
			continue
		}
		t := &tier{id: id, upper: upper, file: f.File, label: f.label, wake: make(chan struct{}, 1)}
		if err := st.openTier(t, i, known, plans[i]); err != nil {
			return fmt.Errorf("the %s tier: %w", tierNames[id], err)
		}
		st.tiers[id], upper.lower, upper = t, t, t
		t.cleaner = newCleaner(st, t)
	}
	return nil
}

// mismatch says why the items that the index has in a tier cannot be kept.
func mismatch(known, plan state.Lower, f lowerFile) string {
	switch {
	case known.Segments == 0:
		return ""
	case f.File == nil:
		return "it is not in use in this run, or the memory limit has changed too much"
	case f.label.ID != known.ID:
		return f.Name() + " is not the file that they were written to"
	case plan.SegmentSize != known.SegmentSize || plan.Segments < known.Segments:
		return "its size has shrunk, or grown too much"
	}
	if size, _ := f.Seek(0, io.SeekEnd); size < int64(known.Segments)*int64(known.SegmentSize) {
		return f.Name() + " is truncated"
	}
	return ""
}

func (st *Store) dropTier(id index.Tier) {
	st.lossy = true
	for i := range st.index.Shards() {
		shard := st.index.Shard(i)
		shard.Lock()
		shard.Each(func(e index.Entry) {
			if e.Slot.Tier() == id {
				st.dropUnknown(shard, e, 0)
			}
		})
		shard.Unlock()
	}
}

func (st *Store) openTier(t *tier, i int, known, plan state.Lower) error {
	size := int64(plan.Segments) * int64(plan.SegmentSize)
	// The label goes first, so that a start that is cut short leaves a file that
	// is known as ours. Any image is out of date from now on.
	if known.Segments == 0 || t.label.Image != 0 {
		t.label.SegmentSize, t.label.Image = plan.SegmentSize, 0
		if known.Segments == 0 {
			_, _ = rand.Read(t.label.ID[:]) // never fails
		}
		if err := t.label.Write(t.file); err != nil {
			return err
		}
	}
	if err := device.Provide(t.file, size); err != nil {
		return err
	}
	if err := st.openDevice(t, size); err != nil {
		return err
	}

	config := segment.Config{
		Headers: st.file.LowerHeaders[i], Size: int(plan.SegmentSize), Checksums: 1,
		Unit:  state.UnitFor(int64(st.file.Layout.MaxLower) * int64(plan.SegmentSize)),
		First: 1, End: max(segment.ID(known.Segments), 1), Epochs: &st.epochs, Now: st.steadyNow,
	}
	if t.flash != nil {
		config.Page = device.Page
	}
	var damaged int
	t.log, damaged = segment.Open(config)
	st.noteDamage(damaged, "headers")
	plan.ID = t.label.ID
	t.log.Annex(1, segment.ID(plan.Segments), func() {
		st.file.Update(func(h *state.Header) { h.Lower[i] = plan })
	})
	return nil
}

func (st *Store) openDevice(t *tier, size int64) (err error) {
	opts := &st.opts
	if t.id == index.PMem {
		if t.pmem, err = device.OpenPMem(t.file, size, opts.deviceHook); err != nil {
			return err
		}
		if t.device = t.pmem; t.pmem.DAX() {
			st.log.Info("the pmem tier is on persistent memory (DAX), mapped with MAP_SYNC", "file", t.file.Name())
		} else if opts.Inherit == nil {
			st.log.Warn("the pmem tier is an ordinary file standing in for persistent memory (no DAX); its pages count as page cache, outside the memory limit", "file", t.file.Name())
		}
		return nil
	}

	config := device.FlashConfig{
		Size: size, Direct: opts.FlashIO != FlashMmap, Cache: flashCache(st.file.Header().Design),
		Timeout: opts.deviceTimeout, Hook: opts.deviceHook,
	}
	t.flash, err = device.OpenFlash(t.file, config)
	if err != nil && opts.FlashIO == FlashAuto {
		st.log.Warn("reading flash through its mapping, since direct reads are not to be had", "cause", err.Error())
		config.Direct = false
		t.flash, err = device.OpenFlash(t.file, config)
	}
	if err != nil {
		return err
	}
	t.device = t.flash
	st.log.Info("the flash tier is ready", "file", t.file.Name(), "direct", config.Direct)
	return nil
}
