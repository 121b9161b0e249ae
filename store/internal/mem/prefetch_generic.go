//go:build !(amd64 || arm64) || purego

package mem

import "unsafe"

// A prefetch is only a hint, so doing nothing is a correct one.

func prefetch(unsafe.Pointer, uintptr) {}

func prefetchForWrite(unsafe.Pointer) {}
