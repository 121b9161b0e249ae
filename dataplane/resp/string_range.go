package resp

import (
	"iter"

	"github.com/wirekv/wirekv/store"
)

// Commands on part of a string never ask for its whole value, so their cost
// follows what they touch. A nil object is a missing key, which reads as empty.

func lengthOf(o *store.Object) int64 {
	if o == nil {
		return 0
	}
	return int64(o.Len())
}

// partOf returns what a string has of the bytes from one offset up to another.
// They last until the string is next changed.
func partOf(o *store.Object, from, to int64) []byte {
	to = min(to, lengthOf(o))
	if from >= to {
		return nil
	}
	return o.Range(int(from), int(to))
}

// bulkRange replies with part of a string, whose only whole copy is the reply.
func (c *call) bulkRange(o *store.Object, from, to int) {
	if !c.fits(to - from) {
		return
	}
	c.header('$', to-from)
	for from < to {
		piece := o.Prefix(from, min(to, from+maxCopy))
		c.out = append(c.out, piece...)
		from += len(piece)
	}
	c.raw("\r\n")
}

// shortValue returns a string if it has at most n bytes, and otherwise nothing.
func shortValue(o *store.Object, n int) []byte {
	if lengthOf(o) > int64(n) {
		return nil
	}
	return partOf(o, 0, int64(n))
}

// windows cuts a range of bytes for a pass that may end early or take long. They
// start small and grow, and each is spent for.
func (c *call) windows(from, to int64) iter.Seq2[int64, int64] {
	const smallest, largest = 4 << 10, 256 << 10
	return func(yield func(from, to int64) bool) {
		for size := int64(smallest); from < to; size = min(2*size, largest) {
			end := min(from+size, to)
			c.spendOnBytes(int(end-from) / 4)
			if !yield(from, end) {
				return
			}
			from = end
		}
	}
}

// overwrite copies part into a string at an offset, and returns the string, which
// it creates if o is nil.
func (c *call) overwrite(k store.Key, o *store.Object, offset int64, part []byte) (*store.Object, error) {
	size := offset + int64(len(part))
	if size > maxBulk {
		return nil, failure("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
	}
	if o == nil {
		o = c.tx.Create(k, store.StringType)
	}
	o.Overwrite(int(offset), part)
	return o, nil
}

func strlen(c *call) error {
	o, err := c.stringAt(1)
	c.integer(lengthOf(o))
	return err
}

func appendString(c *call) error {
	k := c.key(1)
	o, err := c.open(k, store.StringType)
	if err == nil {
		o, err = c.overwrite(k, o, lengthOf(o), c.args[2])
	}
	c.integer(lengthOf(o))
	return err
}

func setRange(c *call) error {
	offset, err := c.intArg(2)
	if err != nil {
		return err
	}
	if offset < 0 {
		return failure("ERR offset is out of range")
	}
	k := c.key(1)
	o, err := c.open(k, store.StringType)
	if err == nil && len(c.args[3]) > 0 {
		o, err = c.overwrite(k, o, min(offset, maxBulk), c.args[3])
	}
	c.integer(lengthOf(o))
	return err
}

func getRange(c *call) error {
	start, end, err := c.intArgs(2, 3)
	if err != nil {
		return err
	}
	o, err := c.stringAt(1)
	from, to := clampRange(start, end, lengthOf(o))
	if from > to || start < 0 && end < 0 && start > end {
		c.bulk(nil)
	} else {
		c.bulkRange(o, int(from), int(to+1))
	}
	return err
}

func (c *call) intArgs(i, j int) (a, b int64, err error) {
	if a, err = c.intArg(i); err == nil {
		b, err = c.intArg(j)
	}
	return a, b, err
}

// clampRange turns the inclusive ends of a range within a string, which count
// from its end if negative, into positions. Unlike the ranges of collections,
// one that ends before the string still takes its first position.
func clampRange(start, end, size int64) (from, to int64) {
	if start < 0 {
		start += size
	}
	if end < 0 {
		end += size
	}
	return max(start, 0), min(max(end, 0), size-1)
}
