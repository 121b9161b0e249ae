//go:build !purego

package frame

// sum is sumPortable, with the carry kept in its flag.
//
//go:noescape
func sum(b []byte, s uint64) uint64
