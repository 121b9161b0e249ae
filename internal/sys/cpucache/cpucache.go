// Package cpucache moves memory into the CPU's caches, and out of them.
package cpucache

import "unsafe"

// Prefetch starts loading the cache line of *p.
func Prefetch[T any](p *T) { prefetch(unsafe.Pointer(p), 1) }

// PrefetchWhole starts loading all of *p, which may be nil.
func PrefetchWhole[T any](p *T) { prefetch(unsafe.Pointer(p), unsafe.Sizeof(*p)) }

// PrefetchBytes starts loading the n bytes at p. They need not be mapped.
func PrefetchBytes(p *byte, n int) { prefetch(unsafe.Pointer(p), uintptr(n)) }

// LoadEach brings the n bytes at each pointer, whose first must be mapped, into
// the cache. In a virtual machine a TLB miss is most of the cost, and the page
// walks overlap only if their instructions are this close together. The first line
// is really loaded, since a CPU that is short of walkers drops prefetches. The
// others are asked for right after it, while DRAM has their row open.
func LoadEach[T any](ps []*T, n int) {
	if len(ps) > 0 {
		loadEach(unsafe.Pointer(&ps[0]), len(ps), n)
	}
}

// PrefetchForWrite starts taking the cache line of *p from other cores.
func PrefetchForWrite[T any](p *T) { prefetchForWrite(unsafe.Pointer(p)) }

// WriteBack sends the cache lines of b to their memory and waits for them. On a
// synchronous mapping that makes them durable.
func WriteBack(b []byte) {
	if len(b) > 0 {
		writeBack(unsafe.Pointer(&b[0]), uintptr(len(b)))
	}
}
