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
	value, _, err := c.stringAt(1)
	c.integer(int64(bitAt(value, at)))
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
	value := valueOf(o)
	old := int64(bitAt(value, at))
	if old != bit || at>>3 >= int64(len(value)) {
		if value, err = c.widened(value, at>>3+1); err != nil {
			return err
		}
		putBit(value, at, byte(bit))
		c.rewrite(k, o, value)
	}
	c.integer(old)
	return nil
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
func bitRange(value []byte, start, end, unit int64) (from, to int64) {
	from, to = clampRange(start, end, int64(len(value))*8/unit)
	if from > to {
		return 0, 0
	}
	return from * unit, (to + 1) * unit
}

func bitCount(c *call) error {
	value, o, err := c.stringAt(1)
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
	for at, to := bitRange(value, start, end, unit); at < to; {
		if at&7 == 0 && to-at >= 64 {
			n += bits.OnesCount64(binary.LittleEndian.Uint64(value[at>>3:]))
			at += 64
		} else {
			n += int(bitAt(value, at))
			at++
		}
	}
	c.count(n)
	return nil
}

func bitPos(c *call) error {
	bit, err := c.intArg(2)
	if err != nil {
		return err
	}
	if bit != 0 && bit != 1 {
		return failure("ERR The bit argument must be 1 or 0.")
	}
	value, o, err := c.stringAt(1)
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
	from, to := bitRange(value, start, end, unit)
	at := findBit(value, from, to, byte(bit))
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
	sources, size := make([][]byte, len(c.args)-3), 0
	for i := range sources {
		var err error
		if sources[i], _, err = c.stringAt(3 + i); err != nil {
			return err
		}
		size = max(size, len(sources[i]))
	}
	result, err := c.widened(sources[0], int64(size))
	if err != nil {
		return err
	}
	for _, source := range sources[1:] {
		for i, b := range source {
			result[i] = combine(result[i], b)
		}
		if c.is(1, "and") {
			clear(result[len(source):])
		}
	}
	if combine == nil {
		for i := range result {
			result[i] = ^result[i]
		}
	}
	if size == 0 {
		c.tx.Delete(c.key(2))
	} else {
		c.putString(c.key(2), result, store.Never)
	}
	c.count(size)
	return nil
}
