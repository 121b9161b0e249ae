package store

import (
	"crypto/rand"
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
// store, with a warning. A file that is not wirekv's is never changed.
func Open(opts Options) (*Store, error) {
	opts, err := opts.resolved()
	if err != nil {
		return nil, err
	}
	var f *os.File
	switch {
	case opts.Inherit != nil:
		f = opts.Inherit[0]
	case opts.File != "":
		f, err = mem.OpenLocked(opts.File, os.O_RDWR|os.O_CREATE)
	default:
		f, err = mem.Anonymous(state.NewLayout(opts.Memory).SegmentSize == mem.HugePage)
	}
	if err != nil {
		return nil, err
	}
	lower, err := openLower(opts)
	var st *Store
	if err == nil {
		st, err = openState(f, lower, opts)
	}
	if err != nil {
		return nil, errors.Join(err, f.Close(), lower.close())
	}
	if st, err = st.prepare(lower); err != nil {
		files, unmapErr := st.Detach()
		return nil, errors.Join(err, unmapErr, files[0].Close(), lower.close())
	}
	st.start()
	return st, nil
}

// openState returns the store that f holds, or a new one, with no lower tiers.
func openState(f *os.File, lower lowerFiles, opts Options) (*Store, error) {
	found, err := state.Inspect(f, *opts.boot)
	if err == nil && found.Empty && opts.File != "" {
		restoreImage(f, lower, opts)
		found, err = state.Inspect(f, *opts.boot)
	}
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
	return adopt(file, opts, found), nil
}

// prepare brings the store into line with its options. It returns the store to go
// on with, or to give up.
func (st *Store) prepare(lower lowerFiles) (*Store, error) {
	warm, limit := st.verifying.Load(), st.opts.Memory
	if st.opts.Inherit != nil {
		limit = st.file.Header().Memory
	}
	if was := st.file.Header().Memory; was != limit {
		st.log.Info("changing the memory limit", "from_mb", was>>20, "to_mb", limit>>20)
		if !st.canResizeTo(limit) {
			fresh, err := st.rebuild()
			if err != nil {
				return st, fmt.Errorf("change %s from %d to %d MB: %w", st.opts.File, was>>20, limit>>20, err)
			}
			st = fresh
		}
	}
	if err := st.attach(lower); err != nil {
		return st, err
	}
	st.completeIntents()
	if err := st.SetMemory(limit); err != nil {
		return st, fmt.Errorf("a memory limit of %d MB: %w", limit>>20, err)
	}
	if warm && st.opts.Inherit == nil {
		st.log.Info("starting warm", "file", st.opts.File, "items", st.Stats().Items)
	}
	return st, nil
}

// create makes an empty store in f, whose CAS values start at firstCAS.
func create(f *os.File, opts Options, firstCAS uint64) (*Store, error) {
	layout := state.NewLayout(opts.Memory)
	_, overhead, err := planLower(opts, layout, opts.Memory)
	if err != nil {
		return nil, err
	}
	steady, wall := opts.Clock.Now()
	var seed [8]byte
	_, _ = rand.Read(seed[:]) // never fails
	file, err := state.Create(f, state.Header{
		Seed: le.Uint64(seed[:]), Layout: layout, Design: opts.Memory, Memory: opts.Memory,
		Segments: uint32(layout.Segments(opts.Memory - overhead)), IndexSegments: uint32(layout.MinIndexSegments()),
		CASCeiling: firstCAS, Databases: state.NewDatabases(), Boot: *opts.boot, ClockBase: wall - steady,
	})
	if err != nil {
		return nil, err
	}
	st, indexConfig, logConfig := newStore(file, opts)
	st.index = index.Create(indexConfig)
	st.setDRAM(segment.Create(logConfig))
	file.Update(func(*state.Header) {})
	return st, nil
}

// adopt takes over an earlier process's state.
func adopt(file *state.File, opts Options, found state.Finding) *Store {
	st, indexConfig, logConfig := newStore(file, opts)
	var badShards int
	st.index, badShards = index.Open(indexConfig)
	log, badSegments := segment.Open(logConfig)
	st.setDRAM(log)
	st.noteDamage(found.BadHeaders+badShards+badSegments, "headers")
	st.verifying.Store(true)
	st.exactCounts = found.Header.Closed
	return st
}

func newStore(file *state.File, opts Options) (*Store, index.Config, segment.Config) {
	h, layout := file.Header(), file.Layout
	st := &Store{
		seed: h.Seed, hashMask: opts.hashMask, chunkSize: int(layout.SegmentSize) / 16, clockBase: h.ClockBase,
		opts: opts, log: opts.Logger, file: file, stop: make(chan struct{}),
	}
	dram := &tier{id: index.DRAM, wake: make(chan struct{}, 1)}
	st.tiers[index.DRAM] = dram
	st.databases.Store(&h.Databases)
	st.observers.Store(new([]Observer))
	st.flushAt.Store(h.FlushAt)
	st.cas.start(file)
	return st, index.Config{
			Buckets: file.Arena, Headers: file.ShardHeaders, Journal: file.Journal,
			Rows: layout.Rows(int(h.IndexSegments)), RoomyRows: 128, Crowded: dram.nudge,
		}, segment.Config{
			Data: file.Arena, Headers: file.SegmentHeaders, Size: int(layout.SegmentSize), Unit: int(layout.Unit),
			Checksums: opts.Checksums, Protect: !opts.Unprotected, Collapse: file.Collapse,
			First: segment.ID(h.IndexSegments), End: segment.ID(h.Segments),
			Epochs: &st.epochs, Now: st.steadyNow, Taken: dram.nudge,
		}
}

// setDRAM gives writers as many heads as the memory can spare: an open segment
// is half empty on average. Sessions beyond that share.
func (st *Store) setDRAM(log *segment.Log) {
	t := st.tiers[index.DRAM]
	st.dram, t.log = log, log
	for range min(max(st.file.Header().Segments/48, 1), 128) {
		st.heads = append(st.heads, log.NewHead(segment.Hot, cleanerReserve))
	}
	t.cleaner = newCleaner(st, t)
	st.cleaner = t.cleaner
}

func (st *Store) start() {
	if st.opts.manual {
		return
	}
	for t := range st.eachTier {
		st.jobs.Go(t.cleaner.run)
	}
	if st.verifying.Load() {
		st.jobs.Go(st.scrubInBackground)
	}
}
