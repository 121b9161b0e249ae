// Package mem maps files into memory, and holds the store's unsafe code and
// assembly behind typed views.
package mem

import (
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// HugePage is the size of the pages that Collapse asks for.
const HugePage = 2 << 20

// Map maps size bytes of f, shared and read-only, at an address that suits
// huge pages. The mapping may reach past the end of the file, which can then
// grow into it. synchronous reports that f is on persistent memory and mapped
// with MAP_SYNC: written-back cache lines are then durable.
func Map(f *os.File, size int64) (b []byte, synchronous bool, err error) {
	length := uintptr(RoundUp(size, int64(os.Getpagesize())))
	area, err := unix.MmapPtr(-1, 0, nil, length+HugePage, unix.PROT_NONE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, false, fmt.Errorf("reserve %d MB of address space: %w", size>>20, err)
	}
	lead := -uintptr(area) % HugePage
	at := unsafe.Add(area, lead)

	// MAP_SYNC is tried elsewhere first: a failed MAP_FIXED leaves a hole that
	// another thread could map.
	flags := unix.MAP_SHARED_VALIDATE | unix.MAP_SYNC
	if probe, err := unix.Mmap(int(f.Fd()), 0, 1, unix.PROT_READ, flags); err == nil {
		synchronous = unix.Munmap(probe) == nil
	}
	if !synchronous {
		flags = unix.MAP_SHARED
	}
	if _, err := unix.MmapPtr(int(f.Fd()), 0, at, length, unix.PROT_READ, flags|unix.MAP_FIXED); err != nil {
		_ = unix.MunmapPtr(area, length+HugePage)
		return nil, false, fmt.Errorf("map %s: %w", f.Name(), err)
	}
	if lead > 0 {
		_ = unix.MunmapPtr(area, lead)
	}
	_ = unix.MunmapPtr(unsafe.Add(at, length), HugePage-lead)

	b = unsafe.Slice((*byte)(at), size)
	_ = unix.Madvise(b, unix.MADV_DONTDUMP) // users' data has no place in a core file
	return b, synchronous, nil
}

// MapPrivate maps a writable copy of f: changes never reach the file.
func MapPrivate(f *os.File, size int64) ([]byte, error) {
	at, err := unix.MmapPtr(int(f.Fd()), 0, nil, uintptr(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map %s: %w", f.Name(), err)
	}
	return unsafe.Slice((*byte)(at), size), nil
}

// Unmap undoes Map or MapPrivate.
func Unmap(b []byte) error {
	return unix.MunmapPtr(unsafe.Pointer(unsafe.SliceData(b)), uintptr(len(b)))
}

// Protect makes the pages of b writable or read-only.
func Protect(b []byte, writable bool) error {
	prot := unix.PROT_READ
	if writable {
		prot |= unix.PROT_WRITE
	}
	return unix.Mprotect(b, prot)
}

// Prefault backs b with memory in one go. It is advice: without it, the pages
// arrive one fault at a time.
func Prefault(b []byte) { _ = unix.Madvise(b, unix.MADV_POPULATE_WRITE) }

// Populate is Prefault for memory that is read-only for now.
func Populate(b []byte) { _ = unix.Madvise(b, unix.MADV_POPULATE_READ) }

// Collapse puts b, which is made of huge pages' worth of shared memory, on huge
// pages, even where the system's policy is the default, "never". Random reads
// then rarely miss the TLB. It is advice, and it waits for every CPU, so it is
// not for workers.
func Collapse(b []byte) {
	for ; len(b) >= HugePage; b = b[HugePage:] {
		// The kernel collapses only a range that has a page already, and none that
		// was allocated and never touched.
		Populate(b[:1])
		if unix.Madvise(b[:HugePage], unix.MADV_COLLAPSE) != nil {
			Populate(b[:HugePage])
			_ = unix.Madvise(b[:HugePage], unix.MADV_COLLAPSE)
		}
	}
}

// RoundUp rounds n up to a multiple of unit, a power of two.
func RoundUp[T int | int64](n, unit T) T { return (n + unit - 1) &^ (unit - 1) }
