package store

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/segment"
	"github.com/wirekv/wirekv/store/internal/state"
)

// Open makes a store, or takes over the one in opts.File or opts.Inherit. That
// reads no records, and so takes about as long at any size, unless the memory
// limit has changed. State that cannot be trusted is replaced by an empty
// store, with a warning. A file that is not a state file is never changed.
func Open(opts Options) (*Store, error) {
	opts, err := opts.resolved()
	if err != nil {
		return nil, err
	}
	f := opts.Inherit
	switch {
	case f != nil:
	case opts.File != "":
		f, err = mem.OpenLocked(opts.File, os.O_RDWR|os.O_CREATE)
	default:
		f, err = mem.Anonymous()
	}
	if err != nil {
		return nil, err
	}
	st, err := openFile(f, opts)
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	if opts.Inherit == nil && st.file.Header().Memory != opts.Memory {
		if st, err = st.refit(); err != nil {
			return nil, err
		}
	}
	st.start()
	return st, nil
}

func openFile(f *os.File, opts Options) (*Store, error) {
	found, err := state.Inspect(f, *opts.boot)
	if err != nil {
		return nil, err
	}
	if opts.Inherit != nil && found.Header.Boot == *opts.boot && found.Header.Closed {
		found.Rebooted, found.Unusable = false, nil // whether or not /proc can tell
	}
	if found.Unusable != nil {
		opts.Logger.Warn("starting cold: the state file cannot be used", "file", f.Name(), "cause", found.Unusable.Error())
	}
	if found.Empty || found.Unusable != nil {
		return create(f, opts, found.Header.CASCeiling)
	}

	file, err := state.Map(f, found.Header)
	if err != nil {
		return nil, err
	}
	steady, wall := opts.Clock.Now()
	file.Update(func(h *state.Header) {
		if found.Rebooted {
			// Only the wall clock knows how long the machine was off.
			h.ClockBase = h.ClosedAt + max(wall-h.ClosedAtWall, 0) - steady
		}
		h.Boot, h.Synced, h.Closed = *opts.boot, false, false
	})
	// From here on the medium holds a mix of old and new pages, and must say so.
	if found.Header.Synced {
		if err := file.SyncHeader(); err != nil {
			_, unmapErr := file.Unmap()
			return nil, errors.Join(fmt.Errorf("mark %s as in use: %w", f.Name(), err), unmapErr)
		}
	}
	st := adopt(file, opts, found)
	st.completeIntents()
	if opts.Inherit == nil {
		st.log.Info("starting warm", "file", f.Name(), "items", st.Stats().Items, "clean_exit", found.Header.Closed)
	}
	return st, nil
}

// create makes an empty store in f, whose CAS values start at firstCAS.
func create(f *os.File, opts Options, firstCAS uint64) (*Store, error) {
	layout := state.NewLayout(opts.Memory)
	steady, wall := opts.Clock.Now()
	var seed [8]byte
	_, _ = rand.Read(seed[:]) // never fails
	file, err := state.Create(f, state.Header{
		Seed: binary.LittleEndian.Uint64(seed[:]), Layout: layout, Design: opts.Memory, Memory: opts.Memory,
		Segments: uint32(layout.Segments(opts.Memory)), IndexSegments: uint32(layout.MinIndexSegments()),
		CASCeiling: firstCAS, Databases: state.NewDatabases(), Boot: *opts.boot, ClockBase: wall - steady,
	})
	if err != nil {
		return nil, err
	}
	st, indexConfig, logConfig := newStore(file, opts)
	st.index, st.dram = index.Create(indexConfig), segment.Create(logConfig)
	st.makeHeads()
	file.Update(func(*state.Header) {})
	return st, nil
}

// adopt takes over an earlier process's state.
func adopt(file *state.File, opts Options, found state.Finding) *Store {
	st, indexConfig, logConfig := newStore(file, opts)
	var badShards, badSegments int
	st.index, badShards = index.Open(indexConfig)
	st.dram, badSegments = segment.Open(logConfig)
	st.noteDamage(found.BadHeaders+badShards+badSegments, "headers")
	st.makeHeads()
	st.verifying.Store(true)
	st.cleaner.exactCounts = found.Header.Closed
	return st
}

func newStore(file *state.File, opts Options) (*Store, index.Config, segment.Config) {
	h, layout := file.Header(), file.Layout
	st := &Store{
		seed: h.Seed, hashMask: opts.hashMask, chunkSize: int(layout.SegmentSize) / 16, clockBase: h.ClockBase,
		opts: opts, log: opts.Logger, file: file,
		wake: make(chan struct{}, 1), stop: make(chan struct{}),
	}
	st.databases.Store(&h.Databases)
	st.observers.Store(new([]Observer))
	st.flushAt.Store(h.FlushAt)
	st.cas.start(file)
	return st, index.Config{
			Buckets: file.Arena, Headers: file.ShardHeaders, Journal: file.Journal,
			Rows: layout.Rows(int(h.IndexSegments)), RoomyRows: 128, Crowded: st.nudge,
		}, segment.Config{
			Data: file.Arena, Headers: file.SegmentHeaders, Size: int(layout.SegmentSize), Unit: int(layout.Unit),
			Checksums: opts.Checksums, Protect: !opts.Unprotected,
			First: segment.ID(h.IndexSegments), End: segment.ID(h.Segments), Epochs: &st.epochs, Taken: st.nudge,
		}
}

// makeHeads gives writers as many heads as the memory can spare: an open
// segment is half empty on average. Sessions beyond that share.
func (st *Store) makeHeads() {
	for range min(max(st.file.Header().Segments/48, 1), 128) {
		st.heads = append(st.heads, st.dram.NewHead(segment.Hot, cleanerReserve))
	}
	st.cleaner = newCleaner(st)
}

func (st *Store) start() {
	if st.opts.manual {
		return
	}
	st.jobs.Go(st.cleaner.run)
	if st.verifying.Load() {
		st.jobs.Go(st.scrubInBackground)
	}
}

// Close stops the store. Every session must have been closed. With
// Options.File it waits until the state is on the file's medium, so that it
// can be trusted after a reboot too.
func (st *Store) Close() error {
	st.halt()
	var err error
	if st.opts.File != "" {
		if err = st.file.Sync(); err == nil {
			st.file.Update(func(h *state.Header) { h.Synced = true })
			err = st.file.SyncHeader()
		}
	}
	f, unmapErr := st.file.Unmap()
	return errors.Join(err, unmapErr, f.Close())
}

// Detach stops the store like Close, but waits for no medium, and returns the
// file for Options.Inherit.
func (st *Store) Detach() (*os.File, error) {
	st.halt()
	return st.file.Unmap()
}

func (st *Store) halt() {
	close(st.stop)
	st.jobs.Wait()
	now := st.readClock()
	st.file.Update(func(h *state.Header) {
		h.Closed, h.ClosedAt, h.ClosedAtWall = true, now.steady, now.wall
	})
}
