package collection

// Rank returns a member's rank.
func (z SortedSet) Rank(member []byte) (rank int, ok bool) {
	score, ok := z.Score(member)
	if !ok {
		return 0, false
	}
	return z.rankOf(&probe{score: score, member: member}), true
}

// CountScores returns the number of members with a lower score, or with one
// that is lower or equal.
func (z SortedSet) CountScores(below float64, orEqual bool) int {
	return z.rankOf(&probe{score: below, by: byScore, past: orEqual})
}

// CountMembers is CountScores by the members' bytes, for a set whose scores are
// all the same.
func (z SortedSet) CountMembers(below []byte, orEqual bool) int {
	return z.rankOf(&probe{member: below, by: byMember, past: orEqual})
}

func (z SortedSet) rankOf(target *probe) int {
	var p path
	z.seek(&p, target)
	rank := p.steps[p.depth].index
	for _, s := range p.steps[:p.depth] {
		rank += weigh(s.node, s.index)
	}
	return rank
}

// Walk yields the members from a rank, which must exist, towards an end.
func (z SortedSet) Walk(rank int, towards End, yield func(member []byte, score float64) bool) {
	for rank >= 0 && rank < z.Len() {
		var p path
		z.seekRank(&p, rank)
		leaf := p.leaf()
		if towards == Back {
			for at := p.at; at < len(leaf); at += leafEntrySize(leaf, at) {
				if !yield(z.member(leaf[at:]), scoreOf(leaf[at:])) {
					return
				}
				rank++
			}
			continue
		}
		var offsets [256]uint16
		n := 0
		for at := entriesAt; at <= p.at; at += leafEntrySize(leaf, at) {
			offsets[n] = uint16(at)
			n++
		}
		for rank -= n; n > 0; n-- {
			if entry := leaf[offsets[n-1]:]; !yield(z.member(entry), scoreOf(entry)) {
				return
			}
		}
	}
}

// Scan is as for a Hash.
func (z SortedSet) Scan(cursor uint64, want int, visit func(member []byte, score float64)) uint64 {
	if !z.packed() {
		return z.members().Scan(cursor, want, func(e Entry) { visit(e.Key(), scoreOf(e.Value())) })
	}
	z.Walk(0, Back, func(member []byte, score float64) bool {
		visit(member, score)
		return true
	})
	return 0
}
