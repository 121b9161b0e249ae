package stream

import (
	"math/bits"

	"golang.org/x/sys/unix"
)

const (
	// smallBuffer is the largest buffer on the Go heap. Larger ones are mapped,
	// so that they go back to the kernel without waiting for the collector.
	smallBuffer = 16 << 10
	minBuffer   = 256
	// poolKeep bounds the spare buffers of a busy worker. Reuse spares a stream
	// of large values a page fault every 4 KiB.
	poolKeep = 4 << 20
)

// A buffer holds mem[start:end] for a connection between turns.
type buffer struct {
	mem        []byte
	start, end int
}

func (b *buffer) len() int      { return b.end - b.start }
func (b *buffer) bytes() []byte { return b.mem[b.start:b.end] }
func (b *buffer) room() []byte  { return b.mem[b.end:] }

// A pool recycles one worker's buffers, whose sizes are powers of two.
type pool struct {
	free  [bits.UintSize][][]byte // by the logarithm of the size
	spare int                     // bytes in free
	used  bool                    // since the last trim
}

func (p *pool) get(size int) ([]byte, error) {
	p.used = true
	class := bits.Len(uint(max(size, minBuffer) - 1))
	if last := len(p.free[class]) - 1; last >= 0 {
		mem := p.free[class][last]
		p.free[class][last], p.free[class] = nil, p.free[class][:last]
		p.spare -= len(mem)
		return mem, nil
	}
	if 1<<class <= smallBuffer {
		return make([]byte, 1<<class), nil
	}
	return unix.Mmap(-1, 0, 1<<class, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
}

func (p *pool) put(mem []byte) {
	if p.spare+len(mem) > poolKeep {
		discard(mem)
		return
	}
	class := bits.Len(uint(len(mem) - 1))
	p.free[class] = append(p.free[class], mem)
	p.spare += len(mem)
}

// trim empties a pool that has not been used since the last call.
func (p *pool) trim() {
	if !p.used {
		p.empty()
	}
	p.used = false
}

func (p *pool) empty() {
	for class, list := range p.free {
		for _, mem := range list {
			discard(mem)
		}
		p.free[class] = nil
	}
	p.spare = 0
}

func discard(mem []byte) {
	if len(mem) > smallBuffer {
		_ = unix.Munmap(mem) // fails only for memory that get did not map
	}
}
