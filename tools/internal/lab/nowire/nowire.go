// Package nowire runs the code of wirekv's AF_XDP worker on frames in memory,
// to show what a core can do when a NIC moves the bytes.
//
// A worker repeats three steps on a ring's worth of frames: it writes fresh
// requests into them, serves them, and checks the replies. The first and last
// stand for the NIC and the client. Their CPU time is taken off the elapsed
// time, and all that remains is charged to the server, including waits and the
// work of the store's own goroutines.
package nowire

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/dataplane/memcache"
	"github.com/wirekv/wirekv/internal/sys/pace"
	"github.com/wirekv/wirekv/store"
	"github.com/wirekv/wirekv/tools/internal/load/workload"
)

// A Server is a store and the memcached protocol, without transports.
type Server struct {
	store    *store.Store
	protocol *memcache.Server
	items    *workload.Items
	streams  *streams // from their first use
}

// Open returns an empty server with the default settings and -m megabytes.
func Open(megabytes int, items *workload.Items) (*Server, error) {
	s, err := store.Open(store.Options{Memory: int64(megabytes) << 20})
	if err != nil {
		return nil, err
	}
	return &Server{store: s, protocol: memcache.New(s, memcache.Config{}), items: items}, nil
}

// Close frees the store.
func (s *Server) Close() {
	if s.streams != nil {
		s.streams.close()
	}
	s.store.Close()
}

// Preload stores the first keys of the items.
func (s *Server) Preload(keys int) error {
	return s.Serve(&workload.Sweep{Items: s.items, Class: workload.SetExisting}, keys)
}

// Serve answers n requests, unmeasured.
func (s *Server) Serve(source workload.Source, n int) error {
	r, err := s.newRing(source)
	if err != nil {
		return err
	}
	defer r.close()
	for ; n > 0 && err == nil; n -= ringSize {
		r.fill(min(n, ringSize))
		r.serve()
		err = r.check()
	}
	return err
}

// Result holds the figures of a run.
type Result struct {
	Requests    uint64
	Rate        float64 // of all workers together
	Allocations uint64  // on the heap, by the whole process
}

// Run has one worker on each core serve a source of its own for about d.
// Anything but a hit or a successful set is an error.
func (s *Server) Run(cores []int, d time.Duration, source func() workload.Source) (Result, error) {
	clients := make([]client, len(cores))
	for i := range clients {
		r, err := s.newRing(source())
		if err != nil {
			return Result{}, err
		}
		defer r.close()
		clients[i] = r
	}
	return measure(clients, cores, ringSize, d)
}

// A client has the three steps of a turn.
type client interface {
	fill(requests int)
	serve()
	check() error
}

func measure(clients []client, cores []int, perTurn int, d time.Duration) (Result, error) {
	workers := make([]worker, len(cores))
	t := &team{size: uint64(len(cores)), perTurn: perTurn, duration: d}
	var group sync.WaitGroup
	for i, core := range cores {
		workers[i].ring = clients[i]
		group.Go(func() { workers[i].run(t, core, i == 0) })
	}
	group.Wait()

	result := Result{Allocations: t.after.Mallocs - t.before.Mallocs}
	var err error
	var longest time.Duration
	for _, w := range workers {
		result.Requests += w.requests
		longest = max(longest, w.charged)
		err = errors.Join(err, w.err)
	}
	// A NIC shares the load evenly, so the slowest worker sets the pace.
	result.Rate = float64(result.Requests) / longest.Seconds()
	return result, err
}

// A team keeps its workers in step, so that they serve at the same moment and
// contend as they would under a real load.
type team struct {
	size          uint64
	perTurn       int
	duration      time.Duration
	arrivals      atomic.Uint64
	over          atomic.Bool // set before the first meeting of a turn, and read before the second
	before, after runtime.MemStats
}

func (t *team) meet() {
	all := (t.arrivals.Add(1) + t.size - 1) / t.size * t.size
	for t.arrivals.Load() < all {
		// Spin: a worker has its core to itself.
	}
}

type worker struct {
	ring     client
	requests uint64
	charged  time.Duration
	err      error
}

func (w *worker) run(t *team, core int, leads bool) {
	// The thread is given back as it was. To replace it, the runtime would allocate in the next run.
	unpin, err := pace.Pin(core)
	defer unpin()
	if err != nil {
		w.err = fmt.Errorf("cannot run on CPU %d: %w", core, err)
	}
	// One turn unmeasured faults the frames in and lets buffers grow.
	w.ring.fill(t.perTurn)
	w.ring.serve()
	w.err = errors.Join(w.err, w.ring.check())
	t.meet()
	if leads {
		runtime.ReadMemStats(&t.before)
	}
	t.meet()

	var excused time.Duration
	reading := clockCost()
	start, paused := time.Now(), threadTime()
	for last := false; !last; {
		w.ring.fill(t.perTurn)
		if w.err != nil || time.Since(start) > t.duration {
			t.over.Store(true)
		}
		t.meet()
		last = t.over.Load()
		excused += threadTime() - paused + reading
		w.ring.serve()
		paused = threadTime()
		t.meet()
		if err := w.ring.check(); err != nil {
			w.err = err
		}
		w.requests += uint64(t.perTurn)
	}
	excused += threadTime() - paused
	w.charged = time.Since(start) - excused
	if leads {
		runtime.ReadMemStats(&t.after)
	}
	t.meet()
}

// clockCost returns the least time between two readings of threadTime. That much of each turn is not the server's.
func clockCost() time.Duration {
	least := time.Hour
	for range 16 {
		first := threadTime()
		least = min(least, threadTime()-first)
	}
	return least
}

func threadTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t) // cannot fail for the calling thread
	return time.Duration(t.Nano())
}
