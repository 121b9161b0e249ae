package dataplane

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A workerGroup runs the workers of one transport.
//
// A busy worker never parks, and Go polls the network only when it runs out of
// goroutines, or every 10 ms. So each worker brings its own addition to
// GOMAXPROCS. The program's other goroutines keep the processors they had, and
// the kernel, which can preempt, shares out the cores.
type workerGroup struct {
	size     int
	stopping atomic.Bool
	done     sync.WaitGroup
}

// start runs work(0) to work(n-1), unless they are already running.
func (g *workerGroup) start(n int, work func(i int)) {
	if g.size > 0 {
		return
	}
	g.size = n
	g.stopping.Store(false)
	addProcs(n)
	for i := range n {
		g.done.Go(func() { work(i) })
	}
}

// stop waits for the workers to see stopping. wake must end the sleep of worker i.
func (g *workerGroup) stop(wake func(i int)) {
	if g.size == 0 {
		return
	}
	g.stopping.Store(true)
	for i := range g.size {
		wake(i)
	}
	g.done.Wait()
	addProcs(-g.size)
	g.size = 0
}

var procsMu sync.Mutex

func addProcs(n int) {
	procsMu.Lock()
	defer procsMu.Unlock()
	runtime.GOMAXPROCS(max(1, runtime.GOMAXPROCS(0)+n))
}

// allowedCPUs returns at least one.
func allowedCPUs() (cpus []int) {
	var allowed unix.CPUSet
	if unix.SchedGetaffinity(0, &allowed) != nil {
		return []int{0}
	}
	for cpu := 0; len(cpus) < allowed.Count(); cpu++ {
		if allowed.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// nap sleeps in the kernel: Go's timers would round a short d up to 1 ms.
func nap(d time.Duration) {
	ts := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&ts, nil) // waking early is harmless
}
