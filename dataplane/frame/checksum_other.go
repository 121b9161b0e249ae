//go:build !amd64 || purego

package frame

func sum(b []byte, s uint64) uint64 { return sumPortable(b, s) }
