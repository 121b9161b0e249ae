// Package scratch holds a transaction's short-lived data without allocating,
// and gives memory back after a large one.
package scratch

const (
	blockSize  = 64 << 10
	keptBlocks = 4
)

// An Arena hands out bytes that all end together. The zero value is ready.
type Arena struct {
	blocks [][]byte
	next   int    // the first block not in use
	free   []byte // of the current block
	used   int
}

// Alloc returns n bytes, not zeroed.
func (a *Arena) Alloc(n int) []byte {
	a.used += n
	if n > len(a.free) {
		if n > blockSize/2 {
			return make([]byte, n)
		}
		if a.next == len(a.blocks) {
			a.blocks = append(a.blocks, make([]byte, blockSize))
		}
		a.free = a.blocks[a.next]
		a.next++
	}
	b := a.free[:n:n]
	a.free = a.free[n:]
	return b
}

// Used returns the bytes handed out since Reset.
func (a *Arena) Used() int { return a.used }

// Reset takes everything back.
func (a *Arena) Reset() {
	if len(a.blocks) > keptBlocks {
		clear(a.blocks[keptBlocks:])
		a.blocks = a.blocks[:keptBlocks]
	}
	a.next, a.free, a.used = 0, nil, 0
}
