// Package store is a cache: a fingerprint index over immutable records in
// mapped segments. It has no network, and can be used alone.
//
// Each goroutine works through its own [Session]. Reads take no locks and
// return views of the store's memory. Every operation is linearizable per key.
// Nothing that grows with the data is on the Go heap, and all of it outlives the
// process if [Options.File] is set.
//
// Beside the statuses that a method names, any may return Stalled if it needs a flash
// tier that does not answer, and those that the session has asked for: see
// [Session.NeverWait], [Session.KeepShort] and [Session.SetContext].
//
// A write appends a record through a head (write.go) and publishes it with one
// atomic store into the index. The index alone says what is live. The cleaner
// picks a sealed segment (policy.go), moves or evicts what is still live in it
// (recycle.go), and recycles it once no reader can be there. With lower tiers
// (tier.go), what would be evicted moves down instead.
//
// Locks are taken in this order: keys (lock.go), a large write's share, an intent's
// buffer, the gate's publishers and then its lanes, the cleaner's, a head's, a shard's. A
// short transaction has its lane first, and so waits for none of the four before it. A
// session lets go of its pin before it waits for anything but a head or a shard.
package store

import (
	"log/slog"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/semaphore"

	"github.com/wirekv/wirekv/store/internal/epoch"
	"github.com/wirekv/wirekv/store/internal/fetch"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/keylock"
	"github.com/wirekv/wirekv/store/internal/record"
	"github.com/wirekv/wirekv/store/internal/segment"
	"github.com/wirekv/wirekv/store/internal/state"
)

// Format is the newest version of the state file that this package reads, and
// the one that it writes.
const Format = state.Format

// MaxKey is the length of the longest key.
const MaxKey = record.MaxKey - 2*partPrefix // a chunk of a page has it behind two prefixes

// Store is an open cache. Its methods are safe for concurrent use.
type Store struct {
	// What every request reads comes first, and rarely changes.
	index       *index.Index
	dram        *segment.Log
	tiers       [index.Tiers]*tier
	seed        uint64
	hashMask    uint64
	chunkSize   int
	databases   atomic.Pointer[state.Databases]
	observers   atomic.Pointer[[]Observer]
	snapshots   atomic.Pointer[[]*snapshot]
	locks       *keylock.Table
	flushAt     atomic.Int64 // a Deadline
	shrinkingTo atomic.Int64 // segments, or 0; the index does not grow beyond its share of those
	verifying   atomic.Bool  // an earlier process's state has yet to be scrubbed
	clockBase   int64
	opts        Options
	reads       readTimes
	publishing  publishing
	gate        keylock.Gate

	log      *slog.Logger
	file     *state.File
	epochs   epoch.Domain
	heads    []*segment.Head
	bulkHead *segment.Head // for long writes, so that they fill their own segments
	cleaner  *cleaner      // DRAM's

	sessions  atomic.Uint32 // ever made
	intents   intents
	dbChanges atomic.Uint64                   // flushes and swaps
	sweptFor  [record.Keyspaces]atomic.Uint64 // see prepareGeneration
	fresh     atomic.Pointer[freshCommit]
	newest    atomic.Uint64 // the hash of the last key for which a commit wrote over a segment
	ages      atomic.Uint64 // given to long transactions
	shares    *semaphore.Weighted
	resizing  sync.Mutex
	cas       casSource
	counts    counters

	// With NoEvict: the bytes that have ever been admitted, about what that may rise to, the
	// room beyond, and what large writes have been promised.
	admitted, allowed, margin, incoming atomic.Int64

	losses     atomic.Uint64 // slots removed without their records being known
	miscounted atomic.Bool   // some shard may need a recount

	promotions   promotions
	writers      writers
	orphans      orphans
	fetches      *fetch.Pool // apart, so that the cleanup of a set does not keep the store alive
	spareFetches sync.Pool

	// What the scrub needs to know of the start.
	exactCounts bool // the last process left the shards' counts right
	lossy       bool // a tier's items were dropped

	cleaning atomic.Bool // the cleaners run in the background, which they do not during recovery
	stop     chan struct{}
	jobs     sync.WaitGroup
}
