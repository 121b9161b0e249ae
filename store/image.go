package store

import (
	"errors"
	"os"
	"slices"

	"github.com/wirekv/wirekv/store/internal/device"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
	"github.com/wirekv/wirekv/store/internal/state"
)

// A state file on tmpfs does not outlive a reboot, and the lower tiers are
// useless without its index. So a clean shutdown leaves an image of it in free
// segments of the lowest tier. The next start takes the image out of the label
// before it serves, whether it needed it or not.

// prepareImage frees enough of the lowest tier, which it returns, for an image.
func (st *Store) prepareImage() (*tier, error) {
	t := st.tiers[index.DRAM]
	for ; t.lower != nil; t = t.lower {
		t.lower.cleaner.flushOutlets()
	}
	var size int64
	extents := st.image()
	for _, e := range extents {
		size += int64(len(e.Data))
	}
	need := device.ImageSegments(size, len(extents), t.log.Size())
	if _, end := t.log.Bounds(); need > int(end)*3/4 {
		return nil, errors.New("the lowest tier is too small for it")
	}
	if !t.cleaner.free(need + lowerReserve) {
		return nil, errors.New("the lowest tier has no room for it")
	}
	t.cleaner.flushOutlets()
	return t, nil
}

// image returns the parts of the state file that are in use.
func (st *Store) image() []device.Extent {
	extents := []device.Extent{{Data: st.file.Front()}}
	first, end := st.dram.Bounds()
	size, offset := st.dram.Size(), int64(len(extents[0].Data))
	for id := first; id < end; id, offset = id+1, offset+int64(size) {
		switch last := &extents[len(extents)-1]; {
		case st.dram.Queue(id) == segment.Free:
		case last.Offset+int64(len(last.Data)) == offset:
			last.Data = last.Data[:len(last.Data)+size]
		default:
			extents = append(extents, device.Extent{Offset: offset, Data: st.file.Arena[int(id)*size:][:size]})
		}
	}
	return extents
}

func (st *Store) saveImage(t *tier) error {
	var free []uint32
	for _, id := range t.log.FreeIDs() {
		free = append(free, uint32(id))
	}
	slices.Sort(free)
	return device.SaveImage(t.file, t.label, st.image(), free)
}

// restoreImage fills an empty state file from a lower tier's image, if there is
// one.
func restoreImage(f *os.File, files lowerFiles, opts Options) {
	for _, lower := range slices.Backward(files[:]) {
		if lower.label.Image == 0 {
			continue
		}
		if err := state.Restore(f, func() error { return device.LoadImage(lower.File, lower.label, f) }); err != nil {
			opts.Logger.Warn("starting cold: the state that the last shutdown saved cannot be restored", "from", lower.Name(), "cause", err.Error())
		} else {
			opts.Logger.Info("restored the state that the last shutdown saved", "from", lower.Name())
		}
		return
	}
}
