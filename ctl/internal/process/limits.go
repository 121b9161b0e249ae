package process

import (
	"errors"
	"fmt"
	"runtime/debug"

	"golang.org/x/sys/unix"
)

// raise lifts a limit to want, or as near as it may, and returns the result.
func raise(resource int, want uint64) uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(resource, &limit) != nil {
		return 0
	}
	for _, try := range []uint64{max(want, limit.Max), limit.Max} {
		if unix.Setrlimit(resource, &unix.Rlimit{Cur: try, Max: try}) == nil {
			return try
		}
	}
	return limit.Cur
}

// RaiseFileLimit asks for want descriptors and returns how many may be open.
func RaiseFileLimit(want int) int { return int(min(raise(unix.RLIMIT_NOFILE, uint64(want)), 1<<30)) }

// RaiseLockLimit prepares for LockMemory, while there are privileges to do so.
func RaiseLockLimit() { raise(unix.RLIMIT_MEMLOCK, unix.RLIM_INFINITY) }

// LockMemory keeps every page in memory from its first use. It must follow the
// change of user: a limit that begins to apply later would fail allocations.
func LockMemory() error {
	if err := unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE | unix.MCL_ONFAULT); err != nil {
		return fmt.Errorf("%w; it needs `ulimit -l unlimited`", err)
	}
	return nil
}

// EnableCoreDumps makes a crash leave a core file. It must follow the change
// of user, which forbids dumps.
func EnableCoreDumps() error {
	debug.SetTraceback("crash")
	if raise(unix.RLIMIT_CORE, unix.RLIM_INFINITY) == 0 {
		return errors.New("the hard limit on core files is 0")
	}
	return unix.Prctl(unix.PR_SET_DUMPABLE, 1, 0, 0, 0)
}
