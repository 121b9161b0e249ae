package device

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/store/internal/mem"
)

const (
	magic       = "wirekv\x00T"
	labelFormat = 1
	// LabelRoom is how much of a device its label may take.
	LabelRoom = Page
)

// Label is the first page of a device, after the magic, the format and a CRC32C
// of the rest of the page.
type Label struct {
	// ID ties the device to the state file that has its index. It is new each
	// time that the device starts empty.
	ID          [16]byte
	SegmentSize uint32
	// Image is the first segment of the copy of the state file that a clean
	// shutdown leaves (image.go), or zero.
	Image uint32
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Open opens a device for the store, locked, and returns its label, which is zero
// if it has none. It refuses one that holds anything else, unless forced, and
// changes nothing.
func Open(path string, force bool) (*os.File, Label, error) {
	flag := os.O_RDWR | os.O_CREATE
	if info, err := os.Stat(path); err == nil && isBlock(info) {
		flag = os.O_RDWR | os.O_EXCL // fails if it is mounted
	}
	f, err := mem.OpenLocked(path, flag)
	if err != nil {
		return nil, Label{}, err
	}
	label, err := ReadLabel(f)
	if errors.Is(err, errForeign) && force {
		err = nil
	}
	if err != nil {
		_ = f.Close()
		return nil, Label{}, err
	}
	return f, label, nil
}

func isBlock(info os.FileInfo) bool { return info.Mode().Type() == os.ModeDevice }

var errForeign = errors.New("name another, empty this one, or force its use")

// ReadLabel is Open for an open file.
func ReadLabel(f *os.File) (label Label, err error) {
	info, err := f.Stat()
	if err != nil {
		return label, err
	}
	if !info.Mode().IsRegular() && !isBlock(info) {
		return label, fmt.Errorf("%s is neither a file nor a block device", f.Name())
	}
	_ = setDirect(f, false)
	page := make([]byte, LabelRoom)
	if _, err := f.ReadAt(page, 0); err != nil && !errors.Is(err, io.EOF) {
		return label, err
	}
	switch {
	case !bytes.HasPrefix(page, []byte(magic)):
		if blank, err := isBlank(f, isBlock(info)); err != nil || blank {
			return label, err
		}
		return label, fmt.Errorf("%s holds data that is not wirekv's, and was left as it is: %w", f.Name(), errForeign)
	case binary.LittleEndian.Uint32(page[8:]) > labelFormat:
		return label, fmt.Errorf("%s was written by a newer wirekv, and was left as it is: %w", f.Name(), errForeign)
	case binary.LittleEndian.Uint32(page[12:]) == crc32.Checksum(page[16:], castagnoli):
		_, err = binary.Decode(page[16:], binary.LittleEndian, &label)
	}
	return label, err
}

// isBlank reports whether a file is all zeros. Of a block device it reads both
// ends, where file systems, partition tables and RAID members keep their
// signatures, and samples between.
func isBlank(f *os.File, block bool) (bool, error) {
	size, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return false, err
	}
	const sample = 1 << 20
	buf := make([]byte, sample)
	for at := int64(0); at < size; at += sample {
		if block && at > 0 && at < size-sample {
			at = min(at+size/16, size-sample)
		} else if data, err := f.Seek(at, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			break // only a hole is left
		} else if err == nil {
			at = data
		}
		n, err := f.ReadAt(buf, at)
		if err != nil && !errors.Is(err, io.EOF) {
			return false, err
		}
		if bytes.Count(buf[:n], []byte{0}) != n {
			return false, nil
		}
	}
	return true, nil
}

// Write puts the label on the medium, after all that was written before.
func (l Label) Write(f *os.File) error {
	page := Buffer(LabelRoom)
	copy(page, magic)
	binary.LittleEndian.PutUint32(page[8:], labelFormat)
	_, _ = binary.Encode(page[16:], binary.LittleEndian, l) // of fixed size, and it fits
	binary.LittleEndian.PutUint32(page[12:], crc32.Checksum(page[16:], castagnoli))
	if l.Image != 0 {
		if err := f.Sync(); err != nil {
			return err
		}
	}
	if _, err := f.WriteAt(page, 0); err != nil {
		return err
	}
	return unix.Fdatasync(int(f.Fd()))
}

// Provide makes sure that the device has size bytes.
func Provide(f *os.File, size int64) error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if !isBlock(info) {
		return mem.Allocate(f, size)
	}
	have, err := f.Seek(0, io.SeekEnd)
	if err == nil && have < size {
		err = fmt.Errorf("%s has only %d MB: choose a size within that", f.Name(), have>>20)
	}
	return err
}
