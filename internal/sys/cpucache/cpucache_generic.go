//go:build !(amd64 || arm64) || purego

package cpucache

import "unsafe"

// A prefetch is only a hint, so doing nothing is a correct one.

func prefetch(unsafe.Pointer, uintptr) {}

func loadEach(unsafe.Pointer, int, int) {}

func prefetchForWrite(unsafe.Pointer) {}

// Without the instruction, the fsync at a clean shutdown does the work.
func writeBack(unsafe.Pointer, uintptr) {}
