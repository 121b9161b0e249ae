// Command wirekv is a cache server that memcached clients use unchanged.
package main

import (
	"os"
	"runtime"

	"github.com/wirekv/wirekv/ctl"
)

// A live restart passes on the CPU affinity, priority and parent-death signal
// of the thread that calls exec. Only the first thread is sure to have those
// that the process was started with.
func init() { runtime.LockOSThread() }

func main() { os.Exit(ctl.Main(os.Args[1:])) }
