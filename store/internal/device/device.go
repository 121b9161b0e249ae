// Package device is the memories below DRAM: a mapped persistent-memory file,
// and a flash file or block device. It turns every way in which they can fail,
// SIGBUS and silence included, into an error.
//
// A device begins with a label (label.go), which takes the place of segment 0.
package device

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/wirekv/wirekv/store/internal/mem"
)

// Page is the unit of a flash read.
const Page = 4096

// A Device stores segments. Offsets and lengths are multiples of Page.
type Device interface {
	// Begin returns the memory in which to build the segment at an offset: the
	// device's own if it can be written directly, and otherwise spare, which is
	// allocated on first use.
	Begin(offset int64, size int, spare *[]byte) ([]byte, error)
	// Commit stores the first n bytes of what Begin returned.
	Commit(offset int64, segment []byte, n int) error
	// Load fills buf, which is from Buffer. After ErrStalled from Load or Commit,
	// the device may still use the memory, which must be given up.
	Load(offset int64, buf []byte) error
	// Close leaves the file open.
	Close() error
}

// Ways to fail.
var (
	ErrStalled = errors.New("the device does not answer")
	ErrCorrupt = errors.New("a record fails its checksum")
	errFault   = errors.New("the mapping cannot be accessed: the file was cut short, or the medium has failed")
)

// Op is a kind of access.
type Op int

// The accesses.
const (
	OpRead Op = iota
	OpLoad
	OpCommit
	OpSync
)

// A Hook runs before each access, and may fail or delay it. Tests inject faults
// through it.
type Hook func(Op) error

func (h Hook) run(op Op) error {
	if h == nil {
		return nil
	}
	return h(op)
}

// Buffer returns n bytes that are aligned for direct I/O.
func Buffer(n int) []byte { return mem.Aligned(n, Page) }

// Guard runs fn, which may touch a mapping that has lost its pages.
func Guard(fn func()) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch p := recover().(type) {
		case nil:
		case interface {
			runtime.Error
			Addr() uintptr
		}:
			err = errFault
		default:
			panic(p)
		}
	}()
	fn()
	return nil
}

func wrap(what string, offset int64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s at byte %d: %w", what, offset, err)
}
