//go:build (amd64 || arm64) && !purego

package cpucache

import "unsafe"

//go:noescape
func prefetch(p unsafe.Pointer, n uintptr)

//go:noescape
func prefetchForWrite(p unsafe.Pointer)

//go:noescape
func writeBack(p unsafe.Pointer, n uintptr)

//go:noescape
func loadEach(ps unsafe.Pointer, count, n int)
