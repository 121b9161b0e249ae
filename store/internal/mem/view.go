package mem

import "unsafe"

// View returns b as a slice of T, which must hold no pointers. b must be
// aligned for T.
func View[T any](b []byte) []T {
	var t T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b))/unsafe.Sizeof(t))
}

// Within reports whether b starts inside area.
func Within(b, area []byte) bool {
	return uintptr(unsafe.Pointer(unsafe.SliceData(b)))-uintptr(unsafe.Pointer(unsafe.SliceData(area))) < uintptr(len(area))
}

// Prefetch starts loading the cache line of *p.
func Prefetch[T any](p *T) { prefetch(unsafe.Pointer(p), 1) }

// PrefetchBytes starts loading the n bytes at p. They need not be mapped.
func PrefetchBytes(p *byte, n int) { prefetch(unsafe.Pointer(p), uintptr(n)) }

// PrefetchForWrite starts taking the cache line of *p from other cores.
func PrefetchForWrite[T any](p *T) { prefetchForWrite(unsafe.Pointer(p)) }
