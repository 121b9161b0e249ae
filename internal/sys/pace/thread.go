package pace

import (
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

// slice is the time slice that a worker asks for. Since Linux 6.12 a thread with a shorter
// one than the running thread's gets the core as soon as it wakes. Its share stays the same.
const slice = 500 * time.Microsecond

// OwnThread gives the calling goroutine a thread that does not wait behind the garbage
// collector's, or behind long commands, when they share a core. It returns what undoes that.
func OwnThread() (undo func()) {
	runtime.LockOSThread()
	usual, err := unix.SchedGetAttr(0, 0)
	if err != nil || usual.Policy != unix.SCHED_NORMAL {
		return runtime.UnlockOSThread
	}
	ask := func(d time.Duration) {
		_ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: usual.Policy, Nice: usual.Nice, Runtime: uint64(d)}, 0) // advice
	}
	ask(slice)
	return func() {
		ask(0)
		runtime.UnlockOSThread()
	}
}

// Pin ties the goroutine to a thread, and that to a CPU. unpin leaves the thread as it was.
func Pin(cpu int) (unpin func(), err error) {
	runtime.LockOSThread()
	var allowed, one unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return runtime.UnlockOSThread, err
	}
	one.Set(cpu)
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
