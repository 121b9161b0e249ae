package collection

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/wirekv/wirekv/store"
)

type scored struct {
	member string
	score  float64
}

func inOrder(model map[string]float64) []scored {
	var all []scored
	for member, score := range model {
		all = append(all, scored{member, score})
	}
	slices.SortFunc(all, func(a, b scored) int { return cmp.Or(cmp.Compare(a.score, b.score), cmp.Compare(a.member, b.member)) })
	return all
}

// auditNode returns the number of nodes beneath one.
func auditNode(t failer, z SortedSet, node []byte) (nodes int) {
	if offsetOf(node, width(node)) != len(node) {
		t.Fatalf("a node of %d bytes does not have %d entries", len(node), width(node))
	}
	for i := 0; !isLeaf(node) && i < width(node); i++ {
		child := z.node(childOf(node, i))
		if w := width(child); w < maxWidth(child)/4 || w > maxWidth(child) || child[levelAt] != node[levelAt]-1 ||
			weigh(child, w) != weightOf(node, i) || scoreOf(child[entriesAt:]) != scoreOf(node[innerAt(i):]) {
			t.Fatalf("child %d on level %d, of width %d, is not as its parent says", i, child[levelAt], w)
		}
		nodes += 1 + auditNode(t, z, child)
	}
	return nodes
}

func auditSorted(t failer, z SortedSet, want []scored) {
	auditTable(t, z.members(), auditNode(t, z, z.node(top)))
	var got []scored
	z.Walk(0, Back, func(member []byte, score float64) bool {
		got = append(got, scored{string(member), score})
		return true
	})
	if !slices.Equal(got, want) || z.Len() != len(want) {
		t.Fatalf("%d members, length %d, differ from the model's %d", len(got), z.Len(), len(want))
	}
}

func TestSortedSetAgainstModel(t *testing.T) {
	b := newBench(t, store.Options{Memory: 128 << 20})
	rapid.Check(t, func(t *rapid.T) {
		b.clear()
		src, scores := drawSource(t), rapid.SampledFrom([]int{1, 5, 1 << 30}).Draw(t, "scores")
		model := map[string]float64{}
		for range rapid.IntRange(1, 12).Draw(t, "transactions") {
			ops := rapid.SliceOfN(rapid.IntRange(0, 4), 1, 3).Draw(t, "ops")
			n := drawCount(t)
			b.with(t, store.SortedSetType, func(tx *store.Tx, obj *store.Object) {
				z := SortedSetOf(tx, obj)
				for _, op := range ops {
					changeSorted(t, z, model, src, scores, op, n)
					auditSorted(t, z, inOrder(model))
				}
			})
		}
	})
}

func changeSorted(t failer, z SortedSet, model map[string]float64, src source, scores, op, n int) {
	all := inOrder(model)
	if len(all) == 0 {
		op = 0
	}
	switch op {
	case 0, 1:
		for range n {
			member, score := src.element(), float64(src.IntN(scores))
			if score == 4 {
				score = math.Inf(src.IntN(2) - 1)
			}
			want, had := model[member]
			if old, existed := z.Put([]byte(member), score); old != want || existed != had {
				t.Fatalf("%.40q had %v, %v; want %v, %v", member, old, existed, want, had)
			}
			model[member] = score
		}
	case 2:
		for range n {
			member := all[src.IntN(len(all))].member
			if _, had := model[member]; z.Remove([]byte(member)) != had {
				t.Fatalf("removing %.40q: want %v", member, had)
			}
			delete(model, member)
		}
	case 3:
		n = min(n, len(all))
		rank := src.IntN(len(all) - n + 1)
		z.Drop(rank, n)
		for _, e := range all[rank : rank+n] {
			delete(model, e.member)
		}
	case 4:
		for range min(n, 20) {
			checkRank(t, z, all, src.IntN(len(all)), scores == 1)
		}
	}
}

func checkRank(t failer, z SortedSet, all []scored, i int, level bool) {
	e := all[i]
	if rank, ok := z.Rank([]byte(e.member)); rank != i || !ok {
		t.Fatalf("rank %d, %v; want %d", rank, ok, i)
	}
	below := slices.IndexFunc(all, func(o scored) bool { return o.score == e.score })
	through := i
	for through < len(all) && all[through].score == e.score {
		through++
	}
	if a, b := z.CountScores(e.score, false), z.CountScores(e.score, true); a != below || b != through {
		t.Fatalf("score %v spans %d to %d, want %d to %d", e.score, a, b, below, through)
	}
	if a, b := z.CountMembers([]byte(e.member), false), z.CountMembers([]byte(e.member), true); level && (a != i || b != i+1) {
		t.Fatalf("member %d spans %d to %d", i, a, b)
	}
	z.Walk(i, Front, func(member []byte, score float64) bool {
		if all[i] != (scored{string(member), score}) {
			t.Fatalf("backwards, rank %d is %.40q", i, member)
		}
		i--
		return true
	})
	if i != -1 {
		t.Fatalf("the walk ended at %d", i)
	}
}

// The model test's sets are too small for inner nodes to split and join.
func TestDeepTree(t *testing.T) {
	b := newBench(t, store.Options{Memory: 128 << 20})
	const size = 100_000
	random, model := rand.New(rand.NewPCG(1, 1)), map[string]float64{}
	for round := range 8 {
		b.with(t, store.SortedSetType, func(tx *store.Tx, obj *store.Object) {
			z := SortedSetOf(tx, obj)
			for i := round % 4; i < size; i += 4 {
				if round < 4 {
					model[string(number(i))] = float64(random.IntN(500))
					z.Put(number(i), model[string(number(i))])
				} else {
					delete(model, string(number(i)))
					z.Remove(number(i))
				}
			}
			auditSorted(t, z, inOrder(model))
			if level := z.node(top)[levelAt]; round == 3 && level < 3 {
				t.Errorf("the top is only on level %d", level)
			}
		})
	}
}
