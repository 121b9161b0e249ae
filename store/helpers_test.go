package store

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"time"

	"github.com/wirekv/wirekv/internal/testenv"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/segment"
)

const mib = 1 << 20

var testStart = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// tb is the part of testing.TB that rapid.T has too.
type tb interface {
	Helper()
	Cleanup(func())
	Fatalf(format string, args ...any)
}

// rig is a store with one session and a clock that the test moves.
type rig struct {
	*Session
	t     tb
	opts  Options
	clock *testenv.Clock
}

func newRig(t tb, opts Options) *rig {
	t.Helper()
	r := &rig{t: t, clock: testenv.NewClock(testStart)}
	if opts.Clock == nil {
		opts.Clock = r.clock
	}
	r.open(opts)
	t.Cleanup(r.close)
	return r
}

func (r *rig) open(opts Options) {
	r.t.Helper()
	st, err := Open(opts)
	if err != nil {
		r.t.Fatalf("Open: %v", err)
	}
	opts.Inherit = nil
	r.Session, r.opts = st.NewSession(), opts
}

func (r *rig) close() {
	if r.Session == nil {
		return
	}
	r.Close()
	if err := r.st.Close(); err != nil {
		r.t.Fatalf("Close: %v", err)
	}
	r.Session = nil
}

// abandon leaves the file as a kill between two operations would.
func (r *rig) abandon() {
	r.Close()
	close(r.st.stop)
	r.st.jobs.Wait()
	f, err := r.st.file.Unmap()
	if err != nil {
		r.t.Fatalf("Unmap: %v", err)
	}
	f.Close()
	r.Session = nil
}

// handOver passes the store to a successor, as a live restart does.
func (r *rig) handOver() {
	r.Close()
	f, err := r.st.Detach()
	if err != nil {
		r.t.Fatalf("Detach: %v", err)
	}
	opts := r.opts
	opts.Inherit = f
	r.open(opts)
}

// settle does all the background work that there is.
func (r *rig) settle() {
	r.Release()
	if r.st.verifying.Load() {
		r.st.scrub(func(time.Duration) bool { return true })
	}
	r.st.cleaner.fitIndex()
	for r.st.cleaner.tidy() {
	}
}

func (r *rig) key(i int) Key { return r.Key(name(i)) }

func (r *rig) set(i, size int) { r.t.Helper(); r.setUntil(i, size, Never) }

func (r *rig) setUntil(i, size int, d Deadline) {
	r.t.Helper()
	defer r.Release()
	if status := r.Put(r.key(i), Set, &Item{Value: pattern(uint64(i), size), Deadline: d}); status != OK {
		r.t.Fatalf("Put(%d, %d bytes) = %v", i, size, status)
	}
}

// has reports whether item i is there, and fails if it is not what set wrote.
func (r *rig) has(i int) bool {
	r.t.Helper()
	defer r.Release()
	var it Item
	if r.Get(r.key(i), &it) != OK {
		return false
	}
	if !bytes.Equal(it.Value, pattern(uint64(i), len(it.Value))) {
		r.t.Fatalf("item %d has a wrong value of %d bytes", i, len(it.Value))
	}
	return true
}

// count returns how many of the items from..to-1 are there.
func (r *rig) count(from, to int) (n int) {
	r.t.Helper()
	for i := from; i < to; i++ {
		if r.has(i) {
			n++
		}
	}
	return n
}

func name(i int) []byte { return fmt.Appendf(nil, "key-%016d", i) }

// pattern returns bytes that differ for each seed, all along their length.
func pattern(seed uint64, size int) []byte {
	b := make([]byte, size+8)
	for at := 0; at < size; at += 8 {
		binary.LittleEndian.PutUint64(b[at:], seed+uint64(at)*0x9e3779b97f4a7c15)
	}
	return b[:size]
}

// audit checks the books of a quiet store against its slots.
func audit(t tb, st *Store) {
	t.Helper()
	st.cleaner.mu.Lock()
	defer st.cleaner.mu.Unlock()
	s := st.newSession()
	defer s.Close()
	s.pin()
	var items int64
	for i := range st.index.Shards() {
		shard := st.index.Shard(i)
		for _, slot := range snapshot(shard, nil) {
			r, _ := st.verified(slot)
			if r == nil || !st.belongs(r, shard, slot) {
				t.Fatalf("shard %d has a slot with no good record: %#x", i, uint64(slot))
			}
			if e, _ := s.find(st.keyOf(r)); !e.Slot.Same(slot) {
				t.Fatalf("key %q has a second slot, or cannot be found", r.Key())
			}
			if slot.Tier() == index.DRAM {
				id := st.dram.Of(slot.Location())
				if st.dram.Queue(id) == segment.Free || st.dram.Drained(id) {
					t.Fatalf("key %q is in segment %d, which counts as empty", r.Key(), id)
				}
			}
			if !r.Kind().IsPart() && !st.flushed(r) {
				items++
			} else if !st.flushed(r) {
				if o := s.ownerOf(r); o.root == nil {
					t.Fatalf("a part of %q has outlived its item", o.key.name)
				}
			}
		}
	}
	if got := st.Stats().Items; got != items {
		t.Fatalf("Stats counts %d items, and the index has %d", got, items)
	}
}
