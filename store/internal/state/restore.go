package state

import (
	"errors"
	"fmt"
	"os"

	"github.com/wirekv/wirekv/store/internal/crash"
)

// restoring stands in place of the header until all else has been restored.
const restoring = magic + "\x00\x00\x00\x00restoring"

func isRestoring(f *os.File) bool {
	var front [len(restoring)]byte
	_, err := f.ReadAt(front[:], 0)
	return err == nil && string(front[:]) == restoring
}

// ParseHeader returns the header at the front of a copy of a state file.
func ParseHeader(front []byte) (Header, error) {
	h, _, err := parseHeader(front)
	return h, err
}

// ErrBadCopy is Restore's error for a copy that cannot be read.
var ErrBadCopy = errors.New("the copy cannot be read")

// Restore fills the empty file f with a copy of a state file, whose header is h.
// load passes its pieces to write. If Restore is cut short, f still counts as empty.
func Restore(f *os.File, h Header, load func(write func(data []byte, offset int64) error) error) error {
	if err := reset(f, restoring, h); err != nil {
		return err
	}
	front := make([]byte, headerCopies*headerRoom)
	var writeErr error
	loadErr := load(func(data []byte, offset int64) error {
		skip := min(max(int64(len(front))-offset, 0), int64(len(data)))
		_, writeErr = f.WriteAt(data[skip:], offset+skip)
		crash.At(crash.PieceRestored)
		return writeErr
	})
	if writeErr != nil {
		return writeErr
	}
	if loadErr != nil {
		return fmt.Errorf("%w: %w", ErrBadCopy, loadErr)
	}
	// The header says that all is on the medium.
	if err := f.Sync(); err != nil {
		return err
	}
	h.store(front)
	_, err := f.WriteAt(front, 0)
	return err
}
