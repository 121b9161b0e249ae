package store

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/state"
)

// A startup has two halves, so that a start that is refused has changed nothing.
// prepare does all that can refuse it, but only reads files, creates them or makes
// them longer, which revert undoes. commit makes the changes, and fails only if the
// machine does.
type startup struct {
	opts    Options
	state   mem.Tentative
	lower   lowerFiles
	leftOut lowerFiles // only their files and labels

	found state.Finding
	warm  bool  // what was found is kept
	limit int64 // on memory

	rebuilt *os.File // takes the place of the state file
	store   *Store   // set by prepare if it lies in a file that held nothing
}

func (s *startup) prepare() error {
	if err := s.openState(); err != nil {
		return err
	}
	if err := s.openLower(); err != nil {
		return err
	}
	s.findLeftOut()
	if err := s.chooseState(); err != nil {
		return err
	}

	h := s.found.Header
	s.limit = s.opts.Memory
	if s.warm && s.opts.Inherit != nil {
		s.limit = h.Memory
	}
	inPlace := s.warm && canResize(h, s.limit)
	layout, design := state.NewLayout(s.limit), s.limit
	if inPlace {
		layout, design = h.Layout, h.Design
	}
	plans, overhead, err := planLower(s.opts, layout, design)
	if err != nil {
		return err
	}
	for i, plan := range plans {
		if err := s.openDevice(i, plan, design); err != nil {
			return err
		}
	}

	segments := layout.Segments(s.limit - overhead)
	switch {
	case inPlace:
		err = s.prepareResize(segments)
	case s.warm:
		err = s.prepareRebuild()
	case s.found.Empty:
		err = s.createEmpty()
	default:
		err = state.Reserve(s.state.File, layout, uint32(segments))
	}
	if err != nil {
		return fmt.Errorf("a memory limit of %d MB: %w", s.limit>>20, err)
	}
	return nil
}

func (s *startup) openState() (err error) {
	switch {
	case s.opts.Inherit != nil:
		s.state = mem.AsFound(s.opts.Inherit[0])
	case s.opts.File != "":
		s.state, err = mem.OpenTentative(s.opts.File, os.O_RDWR|os.O_CREATE)
	default:
		s.state.File, err = mem.Anonymous(state.NewLayout(s.opts.Memory).SegmentSize == mem.HugePage)
	}
	if err != nil {
		return err
	}
	s.found, err = state.Inspect(s.state.File, *s.opts.boot)
	if s.found.Empty {
		s.state.Size = 0 // half a restore is not worth reverting to
	}
	return err
}

// chooseState decides between the state file, an image, and a cold start.
func (s *startup) chooseState() (err error) {
	opts, found := &s.opts, &s.found
	if opts.Cold {
		opts.Logger.Info("starting cold, as asked")
		return nil
	}
	if found.Empty && opts.File != "" {
		if err := s.restoreImage(); err != nil {
			return fmt.Errorf("restore the state that the last shutdown saved, which a cold start would discard: %w", err)
		}
		if *found, err = state.Inspect(s.state.File, *opts.boot); err != nil {
			return err
		}
	}
	switch {
	case found.Empty:
		return nil
	case opts.Inherit != nil && found.Header.Boot == *opts.boot && found.Header.Closed:
		found.Rebooted, found.Unusable = false, nil // whether or not /proc can tell
	case found.Unusable == nil:
		found.Unusable = cmp.Or(s.lower.ranSince(found.Header), s.leftOut.ranSince(found.Header))
	}
	s.warm = found.Unusable == nil
	if !s.warm {
		opts.Logger.Warn("starting cold: the state file cannot be used", "file", s.state.Name(), "cause", found.Unusable.Error())
	}
	return nil
}

func (s *startup) createEmpty() (err error) {
	s.store, err = create(s.state.File, s.opts, state.Header{CASCeiling: s.casCeiling()})
	return err
}

// commit leaves s.store with its tiers. The images go first: were it cut short
// with the state file emptied, one of them would otherwise pass for current.
func (s *startup) commit() error {
	if err := s.withdrawImages(); err != nil {
		return err
	}
	if s.warm && s.limit != s.found.Header.Memory {
		s.opts.Logger.Info("changing the memory limit", "from_mb", s.found.Header.Memory>>20, "to_mb", s.limit>>20)
	}
	var err error
	switch {
	case s.rebuilt != nil:
		err = s.finishRebuild()
	case s.warm:
		err = s.takeOver()
	case s.store == nil:
		err = s.createEmpty()
	}
	if err != nil {
		return err
	}
	s.store.attach(s.lower)
	if s.warm && s.opts.Inherit != nil && !s.lower.differ(s.found.Header) {
		return nil // the same run goes on, and its pause must not wait for a device
	}
	return s.store.stampLabels()
}

func (s *startup) takeOver() error {
	file, err := state.Map(s.state.File, s.found.Header)
	if err != nil {
		return err
	}
	markInUse(file, s.opts, s.found)
	// From here on the medium holds a mix of old and new pages, and must say so.
	if s.found.Header.Synced {
		if err := s.opts.timed(s.state.File).Sync(); err != nil {
			_, unmapErr := file.Unmap()
			return errors.Join(fmt.Errorf("mark the state file as in use: %w", err), unmapErr)
		}
	}
	s.store = adopt(file, s.opts, s.found)
	return nil
}

func (s *startup) revert() error {
	err := s.state.Revert()
	for _, f := range s.lower {
		err = errors.Join(err, f.Revert())
	}
	return err
}

// close lets go of everything after a failure.
func (s *startup) close() (err error) {
	if s.store != nil {
		_, err = s.store.file.Unmap()
	}
	if s.rebuilt != nil {
		err = errors.Join(err, os.Remove(s.rebuilt.Name()), s.rebuilt.Close())
	}
	if s.state.File != nil {
		err = errors.Join(err, s.state.Close())
	}
	for _, f := range s.lower {
		if f.device != nil {
			err = errors.Join(err, f.device.Close())
		}
		if f.File != nil {
			err = errors.Join(err, s.opts.timed(f.File).Close())
		}
	}
	return err
}
