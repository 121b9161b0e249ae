package dataplane

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A crew runs the workers of one transport.
//
// A busy worker never parks, and Go polls the network only when it runs out of
// goroutines, or every 10 ms. So each worker brings its own addition to
// GOMAXPROCS. The program's other goroutines keep the processors they had, and
// the kernel, which can preempt, shares out the cores.
type crew struct {
	size     int
	stopping atomic.Bool
	done     sync.WaitGroup
}

// start runs work(0) to work(n-1), unless the crew is already running.
func (c *crew) start(n int, work func(i int)) {
	if c.size > 0 {
		return
	}
	c.size = n
	c.stopping.Store(false)
	addProcs(n)
	for i := range n {
		c.done.Go(func() { work(i) })
	}
}

// stop waits for the workers to see stopping. wake must rouse worker i.
func (c *crew) stop(wake func(i int)) {
	if c.size == 0 {
		return
	}
	c.stopping.Store(true)
	for i := range c.size {
		wake(i)
	}
	c.done.Wait()
	addProcs(-c.size)
	c.size = 0
}

var procsMu sync.Mutex

func addProcs(n int) {
	procsMu.Lock()
	defer procsMu.Unlock()
	runtime.GOMAXPROCS(max(1, runtime.GOMAXPROCS(0)+n))
}

// pin ties the goroutine to a thread, and that to the i-th of the CPUs that it
// may use, counting round. unpin leaves the thread as it was.
func pin(i int) (unpin func(), err error) {
	runtime.LockOSThread()
	var allowed, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return runtime.UnlockOSThread, err
	}
	for cpu, skip := 0, i%allowed.Count(); one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			if skip--; skip < 0 {
				one.Set(cpu)
			}
		}
	}
	if err := unix.SchedSetaffinity(0, &one); err != nil {
		return runtime.UnlockOSThread, err
	}
	return func() {
		// A thread that stays pinned stays locked, and ends with the goroutine.
		if unix.SchedSetaffinity(0, &allowed) == nil {
			runtime.UnlockOSThread()
		}
	}, nil
}

const (
	// spinWindow is how long a worker looks for more work before it sleeps.
	spinWindow = 100 * time.Microsecond
	// A yield that takes longer than lateYield has met a thread that uses whole
	// time slices. The worker then does not spin for crowdedSpell: a sleeper is
	// woken ahead of such a thread, while a spinner waits for its turn.
	lateYield    = time.Millisecond
	crowdedSpell = 20 * time.Millisecond

	// sendPatience is how long a worker waits for a blocked send to make
	// progress. Then it drops replies, without waiting, until one goes out.
	sendPatience = 250 * time.Millisecond

	// trimAfter is how long a worker is idle before it gives back memory.
	trimAfter = time.Second
)

var epoch = time.Now()

// A pacer decides whether a worker that found nothing to do spins or sleeps. It
// spins only if the last gap in the traffic was short enough to be spun away.
type pacer struct {
	idle, brisk             bool
	idleSince, crowdedUntil time.Duration
}

// worked notes that requests have arrived.
func (p *pacer) worked() {
	if p.idle {
		p.idle, p.brisk = false, time.Since(epoch)-p.idleSince < spinWindow
	}
}

// spin offers the core to other threads and returns true, or returns false if
// the worker should sleep.
func (p *pacer) spin() bool {
	now := time.Since(epoch)
	if !p.idle {
		p.idle, p.idleSince = true, now
	}
	if !p.brisk || now-p.idleSince >= spinWindow || now < p.crowdedUntil {
		return false
	}
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	if after := time.Since(epoch); after-now > lateYield {
		p.crowdedUntil = after + crowdedSpell
	}
	return true
}

// rested reports whether the worker has been idle for trimAfter.
func (p *pacer) rested() bool { return p.idle && time.Since(epoch)-p.idleSince >= trimAfter }

// nap sleeps in the kernel: Go's timers would round a short d up to 1 ms.
func nap(d time.Duration) {
	ts := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&ts, nil) // waking early is harmless
}
