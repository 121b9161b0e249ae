package mem

import "unsafe"

// View returns b as a slice of T, which must hold no pointers. b must be
// aligned for T.
func View[T any](b []byte) []T {
	var t T
	return unsafe.Slice((*T)(unsafe.Pointer(unsafe.SliceData(b))), uintptr(len(b))/unsafe.Sizeof(t))
}

// String returns b as a string, without copying.
func String(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// Bytes undoes String.
func Bytes(s string) []byte { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// Within reports whether b starts inside area.
func Within(b, area []byte) bool {
	return uintptr(unsafe.Pointer(unsafe.SliceData(b)))-uintptr(unsafe.Pointer(unsafe.SliceData(area))) < uintptr(len(area))
}

// Prefetch starts loading the cache line of *p.
func Prefetch[T any](p *T) { prefetch(unsafe.Pointer(p), 1) }

// PrefetchBytes starts loading the n bytes at p. They need not be mapped.
func PrefetchBytes(p *byte, n int) { prefetch(unsafe.Pointer(p), uintptr(n)) }

// LoadEach brings the n bytes at each pointer, whose first must be mapped, into
// the cache. In a virtual machine a TLB miss is most of the cost, and the page
// walks overlap only if their instructions are this close together. The first line
// is really loaded, since a CPU that is short of walkers drops prefetches.
func LoadEach[T any](ps []*T, n int) {
	if len(ps) == 0 {
		return
	}
	loadEach(unsafe.Pointer(&ps[0]), len(ps))
	for offset := 64; offset < n+63; offset += 64 {
		prefetchEach(unsafe.Pointer(&ps[0]), len(ps), min(offset, n-1))
	}
}

// PrefetchForWrite starts taking the cache line of *p from other cores.
func PrefetchForWrite[T any](p *T) { prefetchForWrite(unsafe.Pointer(p)) }

// Aligned returns n bytes on the heap at a multiple of align, a power of two.
func Aligned(n, align int) []byte {
	// The allocator aligns most sizes that are asked for here by itself.
	for slack := 0; ; slack = align {
		b := make([]byte, n+slack)
		if skip := int(-uintptr(unsafe.Pointer(unsafe.SliceData(b))) % uintptr(align)); skip <= slack {
			return b[skip:][:n:n]
		}
	}
}

// WriteBack sends the cache lines of b to their memory and waits for them. On a
// synchronous mapping that makes them durable.
func WriteBack(b []byte) {
	if len(b) > 0 {
		writeBack(unsafe.Pointer(&b[0]), uintptr(len(b)))
	}
}
