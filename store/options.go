package store

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/wirekv/wirekv/store/internal/clock"
	"github.com/wirekv/wirekv/store/internal/device"
	"github.com/wirekv/wirekv/store/internal/segment"
	"github.com/wirekv/wirekv/store/internal/state"
)

// Options configure a store. Only Memory is required.
type Options struct {
	// Memory bounds the index and the records together, in bytes. It is at
	// least 1 MiB.
	Memory int64
	// MaxValue is the length of the longest value. The default is 1 MiB.
	MaxValue int
	// NoEvict makes a full store refuse writes instead of evicting.
	NoEvict bool

	// File keeps the store in this file, best on tmpfs or DAX, where the next
	// Open finds it however this process ends.
	File string
	// Inherit is the result of Detach, perhaps in an earlier process. The store
	// takes it over, with the memory limit that it had.
	Inherit []*os.File
	// Cold starts empty, whatever File and the lower tiers hold. It has no effect
	// with Inherit.
	Cold bool
	// Checksums is how many checksums a record gets, 1 to 3. A record is good if
	// any of them matches. The default is 3 with File, and otherwise 1.
	Checksums int
	// Unprotected leaves sealed segments writable. It exists to measure what
	// the protection costs.
	Unprotected bool

	// PMem is a tier below DRAM that sessions read through a mapping: a file on
	// persistent memory, or any other as a stand-in.
	PMem Tier
	// Flash is the lowest tier: a file or a block device.
	Flash   Tier
	FlashIO FlashIO
	// FlashWriteBudget limits the bytes written to flash each second. Writers
	// slow down to it. Zero is no limit.
	FlashWriteBudget int64
	// DemoteAfter moves items that go unread for about this long out of DRAM,
	// even if it has room. Zero is never.
	DemoteAfter time.Duration
	// NoPromotion leaves items in a lower tier however often they are read. It
	// exists to measure what moving them up is worth.
	NoPromotion bool
	// ForceTiers overwrites a tier's file or device that holds something else.
	ForceTiers bool

	// Clock replaces the machine's clocks.
	Clock Clock
	// Logger receives what an operator should know. The default discards it.
	Logger *slog.Logger

	// Seams for this package's tests.
	hashMask uint64    // applied to every hash, to force collisions
	boot     *[16]byte // the boot id
	manual   bool      // no background work

	deviceHook    device.Hook // for records and segments
	fileHook      device.Hook // for labels, images and syncs
	deviceTimeout time.Duration
}

// Tier is a memory below DRAM. The zero value is none.
type Tier struct {
	Path string
	Size int64
}

// FlashIO is a way to read records from flash.
type FlashIO uint8

// The ways.
const (
	FlashAuto   FlashIO = iota // direct where that is allowed, and otherwise mmap
	FlashMmap                  // through a mapping, by threads that take the page faults
	FlashDirect                // through io_uring, past the page cache
)

// Clock is a source of time.
type Clock interface {
	// Now returns two readings in milliseconds: steady never steps, counts
	// sleep, and carries on from one process to the next; wall is Unix time.
	Now() (steady, wall int64)
}

func (o *Options) lower() [state.LowerTiers]Tier { return [...]Tier{o.PMem, o.Flash} }

// timed returns f with a time-out on each access. It is longer than a request's,
// since giving up on a start or a shutdown costs the whole cache.
func (o *Options) timed(f *os.File) *device.File {
	return &device.File{OS: f, Timeout: 10 * o.deviceTimeout, Hook: o.fileHook}
}

// resolved checks the options and fills in the defaults.
func (o Options) resolved() (Options, error) {
	switch {
	case o.Memory < state.MinMemory || o.Memory > state.MaxMemory:
		return o, fmt.Errorf("a memory limit of %d bytes is not between 1 MiB and 4 TiB", o.Memory)
	case o.MaxValue < 0 || o.MaxValue > 1<<30:
		return o, fmt.Errorf("a value limit of %d bytes is not between 0 and 1 GiB", o.MaxValue)
	case o.Checksums < 0 || o.Checksums > segment.MaxChecksums:
		return o, fmt.Errorf("a record can have 1 to %d checksums, not %d", segment.MaxChecksums, o.Checksums)
	case o.FlashWriteBudget < 0 || o.DemoteAfter < 0:
		return o, errors.New("the write budget and the demotion age cannot be negative")
	case o.File != "" && (o.File == o.PMem.Path || o.File == o.Flash.Path), o.PMem.Path != "" && o.PMem.Path == o.Flash.Path:
		return o, errors.New("the state, the pmem tier and the flash tier each need a file of their own")
	}
	if len(o.Inherit) == 0 {
		o.Inherit = nil
	}
	o.Cold = o.Cold && o.Inherit == nil
	o.deviceTimeout = cmp.Or(o.deviceTimeout, 3*time.Second)
	if o.File != "" {
		o.Checksums = cmp.Or(o.Checksums, segment.MaxChecksums)
	}
	o.Checksums = cmp.Or(o.Checksums, 1)
	o.MaxValue = cmp.Or(o.MaxValue, 1<<20)
	o.hashMask = cmp.Or(o.hashMask, ^uint64(0))
	if o.Clock == nil {
		o.Clock = clock.NewSystem()
	}
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	if o.boot == nil {
		o.boot = new(state.BootID())
	}
	return o, nil
}
