// Package index maps key hashes to records. It holds no keys, so the caller
// confirms every match against the record.
//
// The low half of a hash picks a shard. The top 25 bits are the fingerprint,
// which alone picks two cache-line buckets within the shard. A shard can
// therefore be spread over any number of buckets from its slots, without
// reading a key: that is what lets the index grow while keys are on flash, and
// in steps small enough to keep it about three quarters full.
//
// Shards are the columns of one array, so the index grows by adding rows:
//
//	         shard 0  shard 1  shard 2
//	row 0    bucket   bucket   bucket
//	row 1    bucket   bucket   bucket
//	row 2    bucket   (zero)   bucket     shard 1 has not needed row 2 yet
//
// Writers lock a shard. Readers never lock or wait: a slot that they find is
// current, and if they find none they check that nothing moved meanwhile.
package index

import (
	"sync"
	"sync/atomic"

	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
)

const (
	// BucketSize is the size of a bucket: one cache line.
	BucketSize = 64
	// ShardSize is the size of a shard's stored header.
	ShardSize = 128
	// MaxRows bounds a shard, and so the time that spreading one takes.
	MaxRows = 8192
	// JournalSize is the size of the area in which a shard is rebuilt.
	JournalSize = (1 + MaxRows) * BucketSize

	bucketSlots = BucketSize / 8
)

type bucket [bucketSlots]atomic.Uint64

// header is the stored part of a shard. A crash can leave the count of slots off by
// one, and a count of items one too high.
type header struct {
	rows       atomic.Uint64 // a checked word: the row count, and the moving bit
	slots      atomic.Int32
	items      [record.Keyspaces]atomic.Int32
	miscounted atomic.Uint32
	_          [ShardSize - 16 - 4*record.Keyspaces]byte
}

// local is the part of a shard that is not stored.
type local struct {
	sync.Mutex
	placeholders int32
	unlisted     uint16 // by keyspace
}

// A shard's shape word tells readers where to look. Its upper part counts
// moves, so that a reader who found nothing can tell whether to look again.
const (
	rowsMask  = 1<<16 - 1
	inJournal = 1 << 16
	oneMove   = 1 << 17
)

// Config describes the memory of an index.
type Config struct {
	Buckets []byte // room for every row that the index may ever have
	Headers []byte // ShardSize for each shard
	Journal []byte // JournalSize
	Rows    int    // how many rows are backed by memory now
	// RoomyRows is the size up to which memory matters less than speed: below
	// it the index stays half empty, and so has room for many ghosts.
	RoomyRows int
	// Crowded is called, with a shard locked, when Wanted has risen.
	Crowded func()
}

// Index is the table of slots.
type Index struct {
	buckets []bucket
	headers []header
	shapes  []atomic.Uint64
	locals  []local
	lists   [][]Item
	shards  uint64

	roomyRows int
	crowded   func()
	rows      atomic.Int64
	wanted    atomic.Int64

	journalMu   sync.Mutex
	journal     []bucket
	journalWord *atomic.Uint64 // a checked word: which shard the journal is for

	ghostClock  atomic.Uint64
	ghostWindow atomic.Uint64
}

func newIndex(c Config) *Index {
	headers := mem.View[header](c.Headers)
	journal := mem.View[bucket](c.Journal)
	x := &Index{
		buckets:     mem.View[bucket](c.Buckets),
		headers:     headers,
		shapes:      make([]atomic.Uint64, len(headers)),
		locals:      make([]local, len(headers)),
		lists:       make([][]Item, len(headers)),
		shards:      uint64(len(headers)),
		roomyRows:   c.RoomyRows,
		crowded:     c.Crowded,
		journal:     journal[1:],
		journalWord: &journal[0][0],
	}
	x.rows.Store(int64(c.Rows))
	return x
}

// Create makes an empty index in zeroed memory.
func Create(c Config) *Index {
	x := newIndex(c)
	for i := range x.headers {
		x.shapes[i].Store(uint64(c.Rows))
		x.Shard(i).storeRows(c.Rows, 0)
	}
	return x
}

// Shards returns the number of shards.
func (x *Index) Shards() int { return int(x.shards) }

// Shard returns shard i.
func (x *Index) Shard(i int) Shard { return Shard{x, uint64(i)} }

// ShardOf returns the shard that a hash belongs to.
func (x *Index) ShardOf(hash uint64) Shard { return Shard{x, uint64(uint32(hash)) * x.shards >> 32} }

// Slots returns about how many slots are in use.
func (x *Index) Slots() (n int64) {
	for i := range x.headers {
		n += int64(max(0, x.headers[i].slots.Load()))
	}
	return n
}

// column is the buckets of one shard, in the array or in the journal.
type column struct {
	buckets []bucket
	stride  uint64
	rows    uint64
}

func (c column) row(i uint64) *bucket { return &c.buckets[i*c.stride] }

func (c column) first(fp uint64) *bucket { return c.row(fp * c.rows >> fingerprintBits) }

func (c column) second(fp uint64) *bucket { return c.first(alternate(fp)) }

func alternate(fp uint64) uint64 { return fp * 0x13c_6ef3 & (1<<fingerprintBits - 1) }

// Shard is one independently locked part of the index.
type Shard struct {
	x *Index
	i uint64
}

// Number returns which shard it is.
func (s Shard) Number() int { return int(s.i) }

// Lock keeps other writers out. Methods that change slots need it.
func (s Shard) Lock() { s.local().Lock() }

// Unlock undoes Lock.
func (s Shard) Unlock() { s.local().Unlock() }

// Each calls visit for every slot in use. The shard must be locked.
func (s Shard) Each(visit func(Entry)) {
	c := s.column(s.shape())
	for i := range c.rows {
		b := c.row(i)
		for j := range b {
			if slot := Slot(b[j].Load()); !slot.free() {
				visit(Entry{slot, &b[j]})
			}
		}
	}
}

func (s Shard) header() *header { return &s.x.headers[s.i] }

func (s Shard) local() *local { return &s.x.locals[s.i] }

func (s Shard) shape() uint64 { return s.x.shapes[s.i].Load() }

func (s Shard) column(shape uint64) column {
	if shape&inJournal != 0 {
		return column{s.x.journal, 1, shape & rowsMask}
	}
	return column{s.x.buckets[s.i:], s.x.shards, shape & rowsMask}
}
