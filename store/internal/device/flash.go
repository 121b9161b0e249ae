package device

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// FlashConfig describes a flash device.
type FlashConfig struct {
	Size int64
	// Direct reads records through io_uring instead of a mapping.
	Direct bool
	// Cache bounds the page cache that the mapping's reads fill.
	Cache   int64
	Timeout time.Duration
	Hook    Hook
}

// Flash is a file or a block device. Segments bypass the page cache in both
// directions, and records are read in the background (read.go).
type Flash struct {
	FlashConfig
	file     *os.File
	buffered bool // the file system has no direct I/O
	engine   engine
	overdue  atomic.Int32 // accesses that have timed out and not yet ended
	latency  Histogram
}

// An engine fills a read's buffer and calls Flash.arrived, on a goroutine of its
// own.
type engine interface {
	start(reads ...*Read)
	close() error
}

// OpenFlash takes f for flash.
func OpenFlash(f *os.File, c FlashConfig) (d *Flash, err error) {
	d = &Flash{FlashConfig: c, file: f}
	if d.buffered = setDirect(f, true) != nil; d.buffered && c.Direct {
		return nil, fmt.Errorf("the file system of %s has no direct I/O", f.Name())
	}
	d.dropCache(0, 0)
	if c.Direct {
		d.engine, err = newDirect(d)
	} else {
		d.engine, err = newMapped(d)
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

func setDirect(f *os.File, on bool) error {
	flags := 0
	if on {
		flags = unix.O_DIRECT
	}
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return err
}

// Begin returns spare.
func (d *Flash) Begin(_ int64, size int, spare *[]byte) ([]byte, error) {
	if *spare == nil {
		*spare = Buffer(size)
	}
	return *spare, nil
}

// Commit writes a segment with one call.
func (d *Flash) Commit(offset int64, segment []byte, n int) error {
	return wrap("write", offset, d.patiently(OpCommit, func() error {
		_, err := d.file.WriteAt(segment[:n], offset)
		if err == nil && d.buffered {
			err = unix.Fdatasync(int(d.file.Fd()))
			d.dropCache(offset, int64(n))
		}
		return err
	}))
}

// Load reads a segment with one call.
func (d *Flash) Load(offset int64, buf []byte) error {
	return wrap("read", offset, d.patiently(OpLoad, func() error {
		_, err := d.file.ReadAt(buf, offset)
		if d.buffered {
			d.dropCache(offset, int64(len(buf)))
		}
		if errors.Is(err, io.EOF) {
			return errShort
		}
		return err
	}))
}

var errShort = errors.New("the file was cut short")

// patiently runs an access, but waits no longer than the time-out. Until an
// access that has timed out ends, every other fails at once.
func (d *Flash) patiently(op Op, access func() error) error {
	if d.Stalled() {
		return ErrStalled
	}
	done := make(chan error, 1)
	go func() {
		err := d.Hook.run(op)
		if err == nil {
			err = access()
		}
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(d.Timeout):
		d.overdue.Add(1)
		go func() {
			_ = <-done //nolint:staticcheck // the caller has been told ErrStalled
			d.overdue.Add(-1)
		}()
		return ErrStalled
	}
}

// Stalled reports whether an access is overdue.
func (d *Flash) Stalled() bool { return d.overdue.Load() > 0 }

// Latency returns the times that record reads have taken.
func (d *Flash) Latency() *Histogram { return &d.latency }

func (d *Flash) dropCache(offset, n int64) {
	_ = unix.Fadvise(int(d.file.Fd()), offset, n, unix.FADV_DONTNEED)
}

// Close stops the reads.
func (d *Flash) Close() error { return d.engine.close() }
