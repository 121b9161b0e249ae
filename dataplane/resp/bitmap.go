package resp

import (
	"encoding/binary"
	"math/bits"

	"github.com/wirekv/wirekv/store"
)

func init() {
	register("bitmap",
		row("getbit", 3, readOnly|fast, oneKey, getBit, "Returns a bit of a string."),
		row("setbit", 4, write|denyOOM, oneKey, setBit, "Sets or clears a bit of a string."),
		row("bitcount", -2, readOnly, oneKey, bitCount, "Counts the set bits of a string."),
		row("bitpos", -3, readOnly, oneKey, bitPos, "Finds the first set or clear bit of a string."),
		row("bitop", -4, write|denyOOM, keyRange(2, -1, 1), bitOp, "Combines strings bit by bit and stores the result."),
		row("bitfield", -2, write|denyOOM, oneKey, bitField, "Reads and changes integers of any width within a string."),
		row("bitfield_ro", -2, readOnly|fast, oneKey, bitField, "Reads integers of any width within a string."),
	)
}

const (
	maxBitOffset         = 8*maxBulk - 1
	errBitOffset failure = "ERR bit offset is not an integer or out of range"
)

// bitAt counts from the high bit of the first byte. Zeros follow the end.
func bitAt(b []byte, at int64) byte {
	if at>>3 >= int64(len(b)) {
		return 0
	}
	return b[at>>3] >> (7 - at&7) & 1
}

func putBit(b []byte, at int64, bit byte) {
	shift := 7 - at&7
	b[at>>3] = b[at>>3]&^(1<<shift) | bit<<shift
}

func getBit(c *call) error {
	at, err := c.rangeArg(2, 0, maxBitOffset, errBitOffset)
	if err != nil {
		return err
	}
	o, err := c.stringAt(1)
	c.integer(int64(bitAt(partOf(o, at>>3, at>>3+1), at&7)))
	return err
}

func setBit(c *call) error {
	at, err := c.rangeArg(2, 0, maxBitOffset, errBitOffset)
	if err != nil {
		return err
	}
	bit, err := c.rangeArg(3, 0, 1, "ERR bit is not an integer or out of range")
	if err != nil {
		return err
	}
	k := c.key(1)
	o, err := c.open(k, store.StringType)
	if err != nil {
		return err
	}
	b := c.editable(o, at>>3, 1)
	old := int64(bitAt(b, at&7))
	if old != bit || at>>3 >= lengthOf(o) {
		putBit(b, at&7, byte(bit))
		_, err = c.overwrite(k, o, at>>3, b)
	}
	c.integer(old)
	return err
}

// editable returns a copy of a few bytes of a string, with zeros for those past
// its end. It lasts until the next.
func (c *call) editable(o *store.Object, from, n int64) []byte {
	b := c.digits[:n]
	clear(b[copy(b, partOf(o, from, from+n)):])
	return b
}

// bitUnit reads BYTE or BIT from argument i, if there is one, as a number of bits.
func (c *call) bitUnit(i int) (int64, error) {
	switch {
	case i >= len(c.args) || c.is(i, "byte"):
		return 8, nil
	case c.is(i, "bit"):
		return 1, nil
	}
	return 0, errSyntax
}

// bitRange is clampRange in units, with its result in bits and half open.
func bitRange(o *store.Object, start, end, unit int64) (from, to int64) {
	from, to = clampRange(start, end, lengthOf(o)*8/unit)
	if from > to {
		return 0, 0
	}
	return from * unit, (to + 1) * unit
}

func bitCount(c *call) error {
	o, err := c.stringAt(1)
	if o == nil {
		c.count(0)
		return err
	}
	start, end, unit := int64(0), int64(-1), int64(8)
	switch len(c.args) {
	case 2:
	case 4, 5:
		if start, end, err = c.intArgs(2, 3); err != nil {
			return err
		}
		if start < 0 && end < 0 && start > end {
			c.count(0)
			return nil
		}
		if unit, err = c.bitUnit(4); err != nil {
			return err
		}
	default:
		return errSyntax
	}
	n := 0
	from, to := bitRange(o, start, end, unit)
	for first, last := range c.windows(from>>3, (to+7)>>3) {
		n += countBits(partOf(o, first, last), max(from-8*first, 0), min(to, 8*last)-8*first)
	}
	c.count(n)
	return nil
}

func countBits(value []byte, at, to int64) (n int) {
	for at < to {
		if at&7 == 0 && to-at >= 64 {
			n += bits.OnesCount64(binary.LittleEndian.Uint64(value[at>>3:]))
			at += 64
		} else {
			n += int(bitAt(value, at))
			at++
		}
	}
	return n
}

func bitPos(c *call) error {
	bit, err := c.intArg(2)
	if err != nil {
		return err
	}
	if bit != 0 && bit != 1 {
		return failure("ERR The bit argument must be 1 or 0.")
	}
	o, err := c.stringAt(1)
	if o == nil {
		c.integer(-bit)
		return err
	}
	if len(c.args) > 6 {
		return errSyntax
	}
	start, end, hasEnd := int64(0), int64(-1), len(c.args) > 4
	if len(c.args) > 3 {
		if start, err = c.intArg(3); err != nil {
			return err
		}
	}
	unit, err := c.bitUnit(5)
	if err == nil && hasEnd {
		end, err = c.intArg(4)
	}
	if err != nil {
		return err
	}
	from, to := bitRange(o, start, end, unit)
	at := from
	for first, last := range c.windows(from>>3, (to+7)>>3) {
		at = 8*first + findBit(partOf(o, first, last), at-8*first, min(to, 8*last)-8*first, byte(bit))
		if at < 8*last {
			break
		}
	}
	// Without an end, the zeros that follow the string count.
	if at == to && (bit == 1 || hasEnd || from == to) {
		at = -1
	}
	c.integer(at)
	return nil
}

// findBit returns the position of the first such bit, or to.
func findBit(value []byte, at, to int64, bit byte) int64 {
	without := uint64(bit) - 1 // a word that lacks the bit
	for at < to {
		switch {
		case at&7 == 0 && to-at >= 64 && binary.LittleEndian.Uint64(value[at>>3:]) == without:
			at += 64
		case bitAt(value, at) == bit:
			return at
		default:
			at++
		}
	}
	return to
}

func bitOp(c *call) error {
	var combine func(a, b byte) byte
	switch {
	case c.is(1, "and"):
		combine = func(a, b byte) byte { return a & b }
	case c.is(1, "or"):
		combine = func(a, b byte) byte { return a | b }
	case c.is(1, "xor"):
		combine = func(a, b byte) byte { return a ^ b }
	case !c.is(1, "not"):
		return errSyntax
	case len(c.args) != 4:
		return failure("ERR BITOP NOT must be called with a single source key.")
	}
	sources, size := make([]*store.Object, len(c.args)-3), int64(0)
	for i := range sources {
		var err error
		if sources[i], err = c.stringAt(3 + i); err != nil {
			return err
		}
		size = max(size, lengthOf(sources[i]))
	}
	result := c.tx.Alloc(int(size))
	for from, to := range c.windows(0, size) {
		window := result[from:to]
		clear(window[copy(window, partOf(sources[0], from, to)):])
		for _, source := range sources[1:] {
			c.spendOnBytes(2 * len(window))
			part := partOf(source, from, to)
			for i, b := range part {
				window[i] = combine(window[i], b)
			}
			if c.is(1, "and") {
				clear(window[len(part):])
			}
		}
		if combine == nil {
			for i := range window {
				window[i] = ^window[i]
			}
		}
	}
	if size == 0 {
		c.tx.Delete(c.key(2))
	} else {
		c.putString(c.key(2), result, store.Never)
	}
	c.integer(size)
	return nil
}
