package collection

import (
	"maps"
	"math"
	"slices"
	"strconv"
	"testing"

	"pgregory.net/rapid"

	"github.com/wirekv/wirekv/store"
)

func auditTable(t failer, tb table, nodes int) {
	var runs [][]byte
	for n := range tb.buckets() {
		page, entries := tb.obj.Page(mainSeries, n), uint32(0)
		runs = append(runs, page)
		for at := 0; at < len(page); at += tb.entrySize(page, at) {
			entries++
			if bucket, _ := bucketOf(tb.hashOfCell(page[at:]), tb.buckets()); bucket != n {
				t.Fatalf("an entry of bucket %d is in %d", bucket, n)
			}
		}
		if widest := le.Uint32(tb.obj.Value()[widestAt:]); entries > widest {
			t.Fatalf("bucket %d has %d entries, and the widest %d", n, entries, widest)
		}
	}
	auditSide(t, tb.base, nodes, runs...)
}

func TestHashAndSetAgainstModel(t *testing.T) {
	b := newBench(t, store.Options{Memory: 128 << 20})
	rapid.Check(t, func(t *rapid.T) {
		b.clear()
		src, paired := drawSource(t), rapid.Bool().Draw(t, "hash")
		model := map[string]string{}
		for range rapid.IntRange(1, 15).Draw(t, "transactions") {
			ops := rapid.SliceOfN(rapid.IntRange(0, 2), 1, 3).Draw(t, "ops")
			n := drawCount(t)
			b.with(t, store.HashType, func(tx *store.Tx, obj *store.Object) {
				tb := HashOf(tx, obj).table
				tb.paired = paired
				for _, op := range ops {
					changeTable(t, tb, model, src, op, n)
					auditTable(t, tb, 0)
					got, seen := map[string]string{}, 0
					for e := range tb.All {
						got[string(e.Key())] = string(e.Value())
						seen++
					}
					if !maps.Equal(got, model) || seen != len(model) || tb.Len() != seen {
						t.Fatalf("%d entries, length %d, differ from the model's %d", seen, tb.Len(), len(model))
					}
				}
			})
		}
	})
}

func changeTable(t failer, tb table, model map[string]string, src source, op, n int) {
	keys := slices.Sorted(maps.Keys(model))
	for i := range n {
		key := src.element()
		if op == 1 && i < len(keys) {
			key = keys[i]
		}
		value, had := model[key]
		var there bool
		switch {
		case op == 0 && tb.paired:
			model[key] = src.element()
			there = !Hash{tb}.Put([]byte(key), []byte(model[key]))
		case op == 0:
			model[key] = ""
			there = !Set{tb}.Add([]byte(key))
		case op == 1 && tb.paired:
			there = Hash{tb}.Remove([]byte(key))
			delete(model, key)
		case op == 1 && i%2 == 0 && len(model) > 0:
			Set{tb}.Pop(func(member []byte) { key = string(member) })
			_, had = model[key]
			there = true
			delete(model, key)
		case op == 1:
			there = Set{tb}.Remove([]byte(key))
			delete(model, key)
		case tb.paired:
			var got []byte
			got, there = Hash{tb}.Get([]byte(key))
			if length, _ := (Hash{tb}).ValueLen([]byte(key)); string(got) != value || length != len(value) {
				t.Fatalf("%.40q is %.40q of length %d, want %.40q", key, got, length, value)
			}
		default:
			there = Set{tb}.Has([]byte(key))
		}
		if there != had {
			t.Fatalf("op %d on %.40q: there %v, want %v", op, key, there, had)
		}
	}
}

func number(i int) []byte { return strconv.AppendInt(nil, int64(i), 10) }

func TestScanSurvivesResizing(t *testing.T) {
	b := newBench(t, store.Options{Memory: 64 << 20})
	rapid.Check(t, func(t *rapid.T) {
		b.clear()
		steady := rapid.SampledFrom([]int{10, 200}).Draw(t, "steady")
		sizes := rapid.SliceOfN(rapid.IntRange(0, 1000), 1, 8).Draw(t, "passing members")
		b.with(t, store.SetType, func(tx *store.Tx, obj *store.Object) {
			s, seen, size := SetOf(tx, obj), map[string]bool{}, 0
			for step, cursor := 0, uint64(0); step == 0 || cursor != 0; step++ {
				want := steady + sizes[step%len(sizes)]
				for ; size < want; size++ {
					s.Add(number(size))
				}
				for ; size > want; size-- {
					s.Remove(number(size - 1))
				}
				cursor = s.Scan(cursor, 20, func(e Entry) { seen[string(e.Key())] = true })
			}
			for i := range steady {
				if !seen[strconv.Itoa(i)] {
					t.Fatalf("the scan missed %d", i)
				}
			}
		})
	})
}

func TestDrawsAreFair(t *testing.T) {
	b := newBench(t, store.Options{Memory: 64 << 20})
	for _, size := range []int{20, 190, 700} {
		b.clear()
		b.with(t, store.SetType, func(tx *store.Tx, obj *store.Object) {
			s := SetOf(tx, obj)
			for i := range size {
				s.Add(number(i))
			}
			for _, n := range []int{0, 2, size / 2} {
				const each = 300
				counts := map[string]float64{}
				for range each * size / max(n, 1) {
					if n == 0 {
						counts[string(s.Random().Key())]++
						continue
					}
					sample := map[string]bool{}
					s.Sample(n, func(e Entry) { sample[string(e.Key())] = true })
					if len(sample) != n {
						t.Fatalf("a sample of %d has %d members", n, len(sample))
					}
					for member := range sample {
						counts[member]++
					}
				}
				chi := 0.0
				for i := range size {
					chi += math.Pow(counts[strconv.Itoa(i)]-each, 2) / each
				}
				// Chance exceeds this less than once in a hundred million times.
				if limit := float64(size) + 10*math.Sqrt(2*float64(size)); chi > limit {
					t.Errorf("%d of %d: chi-square %.0f is over %.0f", n, size, chi, limit)
				}
			}
		})
	}
}
