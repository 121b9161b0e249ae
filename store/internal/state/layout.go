// Package state is the file that holds the index and the DRAM segments: its
// layout, its header, and the rules for taking it over.
//
//	| header | header | shard headers | segment headers, by tier | journal | intents | arena ...
//
// The arena is cut into segments. The first few hold the index's rows, and the
// border moves as the index grows and shrinks, so that the two together never
// exceed the memory limit. docs/format.md gives the bytes.
package state

import (
	"math/bits"
	"os"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/segment"
)

const (
	// MinMemory is the smallest store.
	MinMemory = 1 << 20
	// MaxMemory is the largest.
	MaxMemory = 1 << 42

	// Intents is how many transactions can be committing at once, and
	// IntentSize the room that each has in the file.
	Intents    = 16
	IntentSize = 16 << 10

	// LowerTiers is the number of tiers below DRAM.
	LowerTiers = 2

	// alignment suits the largest base page of any supported system.
	alignment   = 64 << 10
	minSegments = 32
)

// Layout is the geometry of a file, fixed when it is made.
type Layout struct {
	SegmentSize uint32
	Unit        uint32 // of a location, in bytes
	Shards      uint32
	MaxSegments uint32 // how far the arena can grow
	MaxLower    uint32 // how many segments each lower tier can have
}

// NewLayout returns the geometry that suits a memory limit.
func NewLayout(memory int64) Layout {
	// About ten segments are open or in reserve at any time, so there should be
	// hundreds; beyond a huge page, larger ones would only take longer to clean.
	size := min(max(int64(1)<<(bits.Len64(uint64(memory/256))-1), 32<<10, int64(os.Getpagesize())), mem.HugePage)
	unit := UnitFor(4 * memory)
	return Layout{
		SegmentSize: uint32(size),
		Unit:        uint32(unit),
		// A shard for every 256 KB holds under 22,000 slots in the fullest
		// index, so fewer than 1 lookup in 1,500 meets a false fingerprint. An
		// odd count spreads a shard's rows over the CPU's cache sets.
		Shards:      uint32(memory>>18) | 1,
		MaxSegments: uint32(min(64*memory, int64(unit)<<index.LocationBits) / size),
		MaxLower:    uint32(min(memory>>11, max(memory>>14, 1<<14), 1<<17)),
	}
}

// UnitFor returns the smallest unit in which locations reach size bytes.
func UnitFor(size int64) int {
	unit := 4
	for int64(unit)<<index.LocationBits < size {
		unit *= 2
	}
	return unit
}

func (l Layout) valid() bool {
	return bits.OnesCount32(l.SegmentSize) == 1 && l.SegmentSize <= mem.HugePage && int(l.SegmentSize) >= max(32<<10, os.Getpagesize()) &&
		bits.OnesCount32(l.Unit) == 1 && l.Unit <= 1024 && l.MaxLower <= 1<<17 && l.Shards > 0 && l.Shards <= MaxMemory>>17 &&
		int64(l.MaxSegments)*int64(l.SegmentSize) <= int64(l.Unit)<<index.LocationBits
}

func (l Layout) shardsAt() int64 { return headerCopies * headerRoom }

func (l Layout) segmentsAt() int64 { return l.shardsAt() + int64(l.Shards)*index.ShardSize }

// lowerAt returns where the segment headers of lower tier 0 or 1 are.
func (l Layout) lowerAt(i int) int64 {
	return l.segmentsAt() + (int64(l.MaxSegments)+int64(i)*int64(l.MaxLower))*segment.HeaderSize
}

func (l Layout) journalAt() int64 { return l.lowerAt(LowerTiers) }

func (l Layout) intentsAt() int64 { return l.journalAt() + index.JournalSize }

func (l Layout) arenaAt() int64 {
	return mem.RoundUp(l.intentsAt()+Intents*IntentSize, max(alignment, int64(l.SegmentSize)))
}

func (l Layout) fileSize(segments uint32) int64 {
	return l.arenaAt() + int64(segments)*int64(l.SegmentSize)
}

// Segments returns how many segments a memory limit pays for, beside the
// headers that go with them.
func (l Layout) Segments(memory int64) int64 {
	return (memory - l.segmentsAt()) / (int64(l.SegmentSize) + segment.HeaderSize)
}

// Range returns the smallest and largest memory limit that the layout can have.
func (l Layout) Range() (least, most int64) {
	size := int64(l.SegmentSize)
	return max(minSegments, 4*int64(l.MinIndexSegments())) * size, int64(l.MaxSegments) * size
}

// Rows returns how many rows of the index fit into so many segments.
func (l Layout) Rows(segments int) int {
	return min(int(int64(segments)*int64(l.SegmentSize)/l.rowSize()), index.MaxRows)
}

// IndexSegments returns how many segments so many rows take.
func (l Layout) IndexSegments(rows int) int {
	return int((int64(rows)*l.rowSize() + int64(l.SegmentSize) - 1) / int64(l.SegmentSize))
}

// MinIndexSegments is the size of an empty index: a 128th of the memory.
func (l Layout) MinIndexSegments() int { return l.IndexSegments(32) }

func (l Layout) rowSize() int64 { return int64(l.Shards) * index.BucketSize }
