package segment

import (
	"encoding/binary"
	"sync"

	"github.com/wirekv/wirekv/internal/sys/cpucache"
	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/mem"
)

// A Head appends records to one open segment at a time.
//
// A writer holds its lock from Ensure until the record is in the index, or
// else calls Hold, so every record of a segment that is not Busy has been published.
// The lock is taken before any shard's.
type Head struct {
	sync.Mutex
	log   *Log
	queue Queue

	id       ID
	data     []byte
	word     uint64 // the packed state, without used
	used     int
	records  int
	contents Contents
	_        [64]byte // keeps other heads off these cache lines
}

// NewHead returns a head whose segments join a queue.
func (l *Log) NewHead(q Queue) *Head {
	h := l.NewPrivateHead(q)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.heads = append(l.heads, h)
	return h
}

// NewPrivateHead returns one that nobody else seals, so Close must follow.
func (l *Log) NewPrivateHead(q Queue) *Head {
	return &Head{log: l, queue: q, id: None, word: state{queue: q, checksums: l.checksums}.pack()}
}

// Close seals the open segment.
func (h *Head) Close() { h.seal(false) }

// Ensure makes room for a record, opening a new segment if need be, unless that
// would leave fewer than reserve. On failure, a non-zero await says that a segment will
// be free from that epoch on.
func (h *Head) Ensure(size, reserve int) (ok bool, await uint64) {
	if h.used+h.log.Footprint(size)+spareBytes(h.records+1, h.log.checksums) <= len(h.data) {
		return true, 0
	}
	return h.rotate(reserve)
}

func (h *Head) rotate(reserve int) (ok bool, await uint64) {
	l := h.log
	id, await := l.take(reserve)
	if id == None {
		return false, await
	}
	h.seal(true)
	l.open(id)
	l.begin(id, h.queue)
	crash.At(crash.SegmentOpened)
	h.id, h.data = id, l.Bytes(id)
	l.taken()
	return true, 0
}

func (h *Head) seal(full bool) {
	if h.id == None {
		return
	}
	l := h.log
	l.setWritable(h.id, false)
	l.headers[h.id].records.Store(uint32(h.records))
	l.setState(h.id, state{h.used, h.queue, l.checksums, full})
	l.SetContents(h.id, l.Salt(h.id), h.contents)
	opened := l.Since(h.id)
	l.stamp(h.id)
	if !full {
		l.headers[h.id].since.Store(opened) // it stood idle, so its records are about that old
	}
	l.locals[h.id].open.Store(false)
	h.id, h.data, h.used, h.records, h.contents = None, nil, 0, 0, 0
}

// SealBefore seals the heads whose segments were opened before a time.
func (l *Log) SealBefore(t int64) {
	l.sealIf(func(id ID) bool { return l.Since(id) < t })
}

// SealIdle seals the writers' heads that have stayed open while every segment could have
// gone through the queues.
func (l *Log) SealIdle() {
	l.mu.Lock()
	now, laps := l.sequence, 3*uint64(l.end-l.first) // a lap stamps a segment three times
	l.mu.Unlock()
	l.sealIf(func(id ID) bool { return l.Queue(id) == Hot && l.headers[id].sequence.Load()+laps < now })
}

func (l *Log) sealIf(chosen func(ID) bool) {
	l.mu.Lock()
	heads := l.heads
	l.mu.Unlock()
	for _, h := range heads {
		h.Lock()
		if h.id != None && chosen(h.id) {
			h.seal(false)
		}
		h.Unlock()
	}
}

// Next returns the memory for the record that Ensure made room for.
func (h *Head) Next(size int) []byte {
	dst := h.data[h.used:][:size]
	// Locked instructions wait for earlier stores, so a store that misses the
	// cache would stall the publication that follows.
	cpucache.PrefetchBytes(&h.data[min(h.used+1024, len(h.data)-1)], min(size, 512))
	return dst
}

// Commit adds the record that was written to Next, and returns its location.
func (h *Head) Commit(size int, sum uint32) (location uint64) {
	l := h.log
	for n := 1; n < l.checksums; n++ {
		binary.LittleEndian.PutUint32(h.data[spareOffset(len(h.data), h.records, n, l.checksums):], sum)
	}
	crash.At(crash.RecordWritten)
	location = uint64(int(h.id)<<(l.sizeShift&63)+h.used) >> (l.unitShift & 63)
	h.contents |= ContentsOf(h.data[h.used:])
	h.used += l.Footprint(size)
	h.records++
	// Pairs with the load in Walk. It precedes the slot's store, so after a
	// crash every record that a slot leads to lies within used.
	l.headers[h.id].state.Store(withCheck(h.id, h.word|uint64(h.used)))
	crash.At(crash.RecordCommitted)
	return location
}

const spareBlock = 16 // records whose spare checksums share a cache line

func spareBytes(records, checksums int) int {
	return mem.RoundUp(records, spareBlock) * 4 * (checksums - 1)
}

// spareOffset returns where copy n, from 1, of a record's checksum is.
func spareOffset(size, ordinal, n, checksums int) int {
	return size - spareBytes(ordinal+1, checksums) + ((n-1)*spareBlock+ordinal%spareBlock)*4
}
