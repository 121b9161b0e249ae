package tcp

import "math/bits"

const (
	minRing   = 256
	smallRing = 2 << 10
	// baseRing is what a connection may hold in each direction however short memory is.
	baseRing = 16 << 10
	maxRing  = 256 << 10
)

// A ring holds each byte of a stream at its sequence number, modulo a power of two. It is nil
// when empty, so an idle connection has no buffer.
type ring []byte

func (r ring) write(at seq, p []byte) {
	if n := copy(r[int(at)&(len(r)-1):], p); n < len(p) {
		copy(r, p[n:])
	}
}

func (r ring) read(p []byte, at seq) {
	if n := copy(p, r[int(at)&(len(r)-1):]); n < len(p) {
		copy(p[n:], r)
	}
}

func ringSize(n int) int { return 1 << bits.Len(uint(max(n, minRing)-1)) }

// A pool recycles rings. The one freed last goes out first, since it is in the CPU's cache.
type pool struct {
	free        [19][]ring // by the logarithm of their size, up to maxRing
	used, spare int        // bytes
	keep        int        // of them spare
	wanted      [19]bool   // since the last trim
}

// grow makes r, whose first byte is from, large enough for n bytes.
func (p *pool) grow(r *ring, from seq, n int) {
	size := ringSize(n)
	class := bits.TrailingZeros(uint(size))
	list := &p.free[class]
	p.wanted[class] = true
	var next ring
	if last := len(*list) - 1; last >= 0 {
		next, (*list)[last] = (*list)[last], nil
		*list, p.spare = (*list)[:last], p.spare-size
	} else {
		next = make(ring, size)
	}
	p.used += size
	if old := *r; old != nil {
		start := int(from) & (len(old) - 1)
		next.write(from, old[start:])
		next.write(from+seq(len(old)-start), old[:start])
		p.release(r)
	}
	*r = next
}

func (p *pool) release(r *ring) {
	size := len(*r)
	if size == 0 {
		return
	}
	p.used -= size
	if p.spare+size <= p.keep {
		list := &p.free[bits.TrailingZeros(uint(size))]
		*list, p.spare = append(*list, *r), p.spare+size
	}
	*r = nil
}

// trim leaves to the garbage collector the spare rings of the sizes that nobody has wanted since the last.
func (p *pool) trim() {
	for class, wanted := range p.wanted {
		if !wanted {
			p.spare -= len(p.free[class]) << class
			p.free[class] = nil
		}
	}
	clear(p.wanted[:])
}
