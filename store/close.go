package store

import (
	"errors"
	"fmt"
	"os"

	"github.com/wirekv/wirekv/store/internal/device"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/state"
)

// Close stops the store. Every session must have been closed. With Options.File
// it waits until all is on its medium, so that it can be trusted after a reboot
// too, and saves the state file to the lowest tier. If a device fails or stops
// answering, Close gives that up and returns an error.
func (st *Store) Close() (err error) {
	st.halt()
	if st.opts.File != "" {
		err = st.save()
	}
	files, unmapErr := st.unmap()
	for _, f := range files {
		err = errors.Join(err, st.opts.timed(f).Close())
	}
	return errors.Join(err, unmapErr)
}

func (st *Store) save() error {
	var imageTier *tier
	if st.tiered() && !st.stalled() {
		var why error
		if imageTier, why = st.prepareImage(); why != nil {
			st.log.Warn("the state is not saved to a lower tier, so it lasts only as long as its own file", "cause", why.Error())
		}
	}
	st.markClosed()
	err := st.sync()
	if err == nil {
		err = st.stampLabels()
	}
	if err == nil && imageTier != nil {
		err = st.saveImage(imageTier)
	}
	if err != nil {
		return fmt.Errorf("the cache may not outlive a reboot: %w", err)
	}
	return nil
}

func (st *Store) stalled() bool {
	t := st.tiers[index.Flash]
	return t != nil && t.flash.Stalled()
}

// Detach stops the store like Close, but waits for no medium, and returns its
// files for Options.Inherit.
func (st *Store) Detach() ([]*os.File, error) {
	st.halt()
	st.markClosed()
	return st.unmap()
}

func (st *Store) halt() {
	close(st.stop)
	st.jobs.Wait()
}

func (st *Store) markClosed() {
	if st.orphans.queued.Load() || st.orphans.lost.Load() {
		st.suspectParts()
	}
	now := st.readClock()
	st.file.Update(func(h *state.Header) {
		h.Closed, h.ClosedAt, h.ClosedAtWall = true, now.steady, now.wall
	})
}

func (st *Store) sync() error {
	if st.stalled() {
		return fmt.Errorf("%s: %w", st.opts.Flash.Path, device.ErrStalled)
	}
	for t := st.tiers[index.DRAM].lower; t != nil; t = t.lower {
		if err := st.opts.timed(t.file).Sync(); err != nil {
			return err
		}
	}
	f := st.opts.timed(st.file.OS())
	if err := f.Sync(); err != nil {
		return err
	}
	st.file.Update(func(h *state.Header) { h.Synced = true })
	return f.Sync()
}

func (st *Store) unmap() ([]*os.File, error) {
	f, err := st.file.Unmap()
	files := []*os.File{f}
	for t := range st.eachTier {
		if t.device != nil {
			files, err = append(files, t.file), errors.Join(err, t.device.Close())
		}
	}
	return files, err
}
