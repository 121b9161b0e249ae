package resp

import (
	"slices"
)

// maxLCSCells is where Redis's table, at four bytes a cell, reaches its limit.
const maxLCSCells = maxBulk / 4

// cellWork is how many times longer a cell takes than a byte of a simple pass.
const cellWork = 2

func lcs(c *call) error {
	first, errA := c.stringAt(1)
	second, errB := c.stringAt(2)
	if errA != nil || errB != nil {
		return failure("ERR The specified keys must contain string values")
	}
	var wantLen, wantIndexes, withLengths bool
	var shortest int64
	for i := 3; i < len(c.args); i++ {
		switch {
		case c.is(i, "len"):
			wantLen = true
		case c.is(i, "idx"):
			wantIndexes = true
		case c.is(i, "withmatchlen"):
			withLengths = true
		case c.is(i, "minmatchlen") && i+1 < len(c.args):
			i++
			var err error
			if shortest, err = c.intArg(i); err != nil {
				return err
			}
		default:
			return errSyntax
		}
	}
	switch {
	case wantLen && wantIndexes:
		return failure("ERR If you want both the length and indexes, please just use IDX.")
	case (lengthOf(first)+1)*(lengthOf(second)+1) > maxLCSCells:
		return failure("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")
	}

	c.spendOnBytes(int((lengthOf(first)+1)*(lengthOf(second)+1)) * cellWork)
	a, b := partOf(first, 0, maxBulk), partOf(second, 0, maxBulk)
	runs, length := c.commonRuns(a, b)
	switch {
	case wantLen:
		c.count(length)
	case wantIndexes:
		c.pairs(2)
		c.text("matches")
		c.writeRuns(slices.DeleteFunc(runs, func(r commonRun) bool { return int64(r.size) < shortest }), withLengths)
		c.text("len")
		c.count(length)
	default:
		common := c.tx.Alloc(length)[:0]
		for _, r := range slices.Backward(runs) {
			common = append(common, a[r.a:r.a+r.size]...)
		}
		c.bulk(common)
	}
	return nil
}

// A commonRun is a stretch that two strings share, by where it starts in each.
type commonRun struct{ a, b, size int }

func (c *call) writeRuns(runs []commonRun, withLengths bool) {
	c.array(len(runs))
	for _, r := range runs {
		if withLengths {
			c.array(3)
		} else {
			c.array(2)
		}
		for _, start := range [...]int{r.a, r.b} {
			c.array(2)
			c.count(start)
			c.count(start + r.size - 1)
		}
		if withLengths {
			c.count(r.size)
		}
	}
}

// commonRuns returns a longest common subsequence, last run first. Of the usual
// table it keeps one row of lengths, and a bit a cell for the way back.
func (c *call) commonRuns(a, b []byte) (runs []commonRun, length int) {
	row := make([]uint16, len(b)+1) // maxLCSCells keeps the shorter string under 2¹⁴
	up := make([]uint64, len(a)*len(b)/64+1)
	for i := range a {
		c.spendOnBytes(len(b)) // so that it can be canceled
		var diagonal uint16
		for j := range b {
			above := row[j+1]
			switch cell := i*len(b) + j; {
			case a[i] == b[j]:
				row[j+1] = diagonal + 1
			case above > row[j]:
				up[cell/64] |= 1 << (cell % 64)
			default:
				row[j+1] = row[j]
			}
			diagonal = above
		}
	}
	for i, j := len(a)-1, len(b)-1; i >= 0 && j >= 0; {
		switch cell := i*len(b) + j; {
		case a[i] == b[j]:
			size := 0
			for ; i >= 0 && j >= 0 && a[i] == b[j]; i, j = i-1, j-1 {
				size++
			}
			runs = append(runs, commonRun{i + 1, j + 1, size})
		case up[cell/64]>>(cell%64)&1 != 0:
			i--
		default:
			j--
		}
	}
	return runs, int(row[len(b)])
}
