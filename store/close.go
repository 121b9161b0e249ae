package store

import (
	"errors"
	"os"

	"github.com/wirekv/wirekv/store/internal/state"
)

// Close stops the store. Every session must have been closed. With Options.File
// it waits until all is on its medium, so that it can be trusted after a reboot
// too, and saves the state file to the lowest tier.
func (st *Store) Close() (err error) {
	st.halt()
	var imageTier *tier
	if st.opts.File != "" && st.tiered() {
		var why error
		if imageTier, why = st.prepareImage(); why != nil {
			st.log.Warn("the state is not saved to a lower tier, so it lasts only as long as its own file", "cause", why.Error())
		}
	}
	st.markClosed()
	if st.opts.File != "" {
		err = st.sync()
	}
	if err == nil && imageTier != nil {
		err = st.saveImage(imageTier)
	}
	files, unmapErr := st.unmap()
	for _, f := range files {
		err = errors.Join(err, f.Close())
	}
	return errors.Join(err, unmapErr)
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
	now := st.readClock()
	st.file.Update(func(h *state.Header) {
		h.Closed, h.ClosedAt, h.ClosedAtWall = true, now.steady, now.wall
	})
}

func (st *Store) sync() error {
	for t := range st.eachTier {
		if t.flash != nil && t.flash.Stalled() {
			return errors.New("the flash device does not answer, so the state will not outlive a reboot")
		}
		if t.file != nil {
			if err := t.file.Sync(); err != nil {
				return err
			}
		}
	}
	if err := st.file.Sync(); err != nil {
		return err
	}
	st.file.Update(func(h *state.Header) { h.Synced = true })
	return st.file.SyncHeader()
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
