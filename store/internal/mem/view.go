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
