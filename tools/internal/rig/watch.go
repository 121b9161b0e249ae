package rig

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"syscall"
	"time"
)

// AnyCPU, as a rig's ServerCPU, lets the server use all cores.
const AnyCPU = -1

// A Footprint is what a server holds besides its cache.
type Footprint struct {
	PrivateMB, VirtualMB float64
	Descriptors, Threads int
}

// Footprint returns what the server holds now.
func (s *Server) Footprint() (Footprint, error) {
	mb, err := readSizes(s.proc("status"))
	descriptors, fdErr := os.ReadDir(s.proc("fd"))
	threads, taskErr := os.ReadDir(s.proc("task"))
	return Footprint{mb["RssAnon"] + mb["VmSwap"], mb["VmSize"], len(descriptors), len(threads)}, errors.Join(err, fdErr, taskErr)
}

// Exited reports whether the server has ended.
func (s *Server) Exited() bool {
	select {
	case <-s.exited:
		return true
	default:
		return false
	}
}

// ShutDown asks the server to shut down, and fails unless it does so cleanly and in
// time. Kill must follow in either case.
func (s *Server) ShutDown(patience time.Duration) error {
	if err := s.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	select {
	case <-s.exited:
	case <-time.After(patience):
		return fmt.Errorf("did not shut down in %v", patience)
	}
	if !s.cmd.ProcessState.Success() {
		return errors.New("did not shut down cleanly")
	}
	return nil
}

// Dump ends a Go server with SIGQUIT, and returns its whole log, which then has
// the stacks of its goroutines. Kill must follow.
func (s *Server) Dump() []byte {
	if s.Signal(syscall.SIGQUIT) == nil {
		select {
		case <-s.exited:
		case <-time.After(5 * time.Second):
		}
	}
	text, _ := io.ReadAll(io.NewSectionReader(s.log, 0, math.MaxInt64)) // what there is
	return text
}
