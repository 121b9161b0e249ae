package collection

import "bytes"

// The order of a sorted set is a B+tree whose inner nodes count the members
// beneath each child. They hold the children's least scores but no members,
// which keeps them short, and each change rewrites one on every level. Where
// scores tie, a search looks at the child's first leaf instead.

// Offsets in a node, and in the entry of an inner one.
const (
	levelAt   = 0
	widthAt   = 1
	entriesAt = 2

	weightAt       = scoreSize
	childAt        = weightAt + 4
	innerEntrySize = childAt + 4
)

const (
	// top stands for the node in the root value. The pages of the others count
	// down from -1.
	top uint32 = 0

	maxLeafWidth  = 32
	maxInnerWidth = 64
	maxDepth      = 9 // holds 2^32 members in nodes that are a quarter full
)

func isLeaf(node []byte) bool { return node[levelAt] == 0 }
func width(node []byte) int   { return int(node[widthAt]) }

func maxWidth(node []byte) int {
	if isLeaf(node) {
		return maxLeafWidth
	}
	return maxInnerWidth
}

func leafEntrySize(leaf []byte, at int) int { return scoreSize + cellSize(leaf, at+scoreSize) }
func innerAt(i int) int                     { return entriesAt + i*innerEntrySize }
func childOf(node []byte, i int) uint32     { return le.Uint32(node[innerAt(i)+childAt:]) }
func weightOf(node []byte, i int) int       { return int(le.Uint32(node[innerAt(i)+weightAt:])) }

// offsetOf returns where entry i of a node starts.
func offsetOf(node []byte, i int) int {
	if !isLeaf(node) {
		return innerAt(i)
	}
	at := entriesAt
	for range i {
		at += leafEntrySize(node, at)
	}
	return at
}

// weigh returns the number of members under the first n entries of a node.
func weigh(node []byte, n int) (members int) {
	if isLeaf(node) {
		return n
	}
	for i := range n {
		members += weightOf(node, i)
	}
	return members
}

func (z SortedSet) topAt() int {
	if z.packed() {
		return packedBodyAt
	}
	return tableSize
}

func (z SortedSet) node(page uint32) []byte {
	if page == top {
		return z.obj.Value()[z.topAt():]
	}
	return z.obj.Page(sideSeries, page)
}

// A path leads from the top to a place in a leaf.
type path struct {
	steps        [maxDepth]step
	depth        int
	at, previous int // offsets in the leaf: of the place, and of the entry before
}

type step struct {
	node  []byte
	page  uint32
	index int
}

func (p *path) leaf() []byte { return p.steps[p.depth].node }

// A probe is a place in the order.
type probe struct {
	score  float64
	member []byte
	by     criterion
	past   bool // after its equals, not before them
}

type criterion uint8

const (
	byBoth criterion = iota
	byScore
	byMember
)

// judge reports whether an entry with a score is before the probe, if the score
// alone can tell.
func (t *probe) judge(score float64) (before, sure bool) {
	if t.by != byMember && score != t.score {
		return score < t.score, true
	}
	return t.past, t.by == byScore
}

// memberBefore reports whether the member of a leaf entry is before the probe.
func (z SortedSet) memberBefore(entry []byte, t *probe) bool {
	if b := entry[scoreSize:]; b[0] == tagStub {
		prefix := b[stubPrefixAt:stubCellSize]
		if !bytes.HasPrefix(t.member, prefix) {
			return bytes.Compare(prefix, t.member) < 0
		}
		if len(t.member) == len(prefix) {
			return false
		}
	}
	order := bytes.Compare(z.member(entry), t.member)
	return order < 0 || order == 0 && t.past
}

// firstEntry returns the least leaf entry under a node.
func (z SortedSet) firstEntry(node []byte) []byte {
	for !isLeaf(node) {
		node = z.node(childOf(node, 0))
	}
	return node[entriesAt:]
}

// childrenBelow counts an inner node's first child, and the others that start
// below a score. Its loop has no branch to mispredict.
func childrenBelow(node []byte, score float64) int {
	last := 0
	for n := width(node); n > 1; n -= n / 2 {
		below := 0
		if scoreOf(node[innerAt(last+n/2):]) < score {
			below = 1
		}
		last += n / 2 & -below
	}
	return last + 1
}

// seek leads p to the place just after the last entry that is before t.
func (z SortedSet) seek(p *path, t *probe) {
	page, node := top, z.node(top)
	for p.depth = 0; !isLeaf(node); p.depth++ {
		low, high := 1, width(node)
		if t.by != byMember {
			// Mostly the scores decide, and no child's is the same.
			if low = childrenBelow(node, t.score); low == high || scoreOf(node[innerAt(low):]) != t.score {
				high = low
			}
		}
		for low < high {
			mid := (low + high) / 2
			before, sure := t.judge(scoreOf(node[innerAt(mid):]))
			if !sure {
				before = z.memberBefore(z.firstEntry(z.node(childOf(node, mid))), t)
			}
			if before {
				low = mid + 1
			} else {
				high = mid
			}
		}
		p.steps[p.depth] = step{node, page, low - 1}
		page = childOf(node, low-1)
		node = z.node(page)
	}
	at, index := entriesAt, 0
	for ; t.by != byMember && at < len(node) && scoreOf(node[at:]) < t.score; index++ {
		p.previous = at
		at += leafEntrySize(node, at)
	}
	for ; at < len(node); index++ {
		before, sure := t.judge(scoreOf(node[at:]))
		if !sure {
			before = z.memberBefore(node[at:], t)
		}
		if !before {
			break
		}
		p.previous = at
		at += leafEntrySize(node, at)
	}
	p.steps[p.depth], p.at = step{node, page, index}, at
}

// seekRank leads p to the entry of a rank.
func (z SortedSet) seekRank(p *path, rank int) {
	page, node := top, z.node(top)
	for p.depth = 0; !isLeaf(node); p.depth++ {
		i := 0
		for ; rank >= weightOf(node, i); i++ {
			rank -= weightOf(node, i)
		}
		p.steps[p.depth] = step{node, page, i}
		page = childOf(node, i)
		node = z.node(page)
	}
	p.steps[p.depth], p.at = step{node, page, rank}, offsetOf(node, rank)
}
