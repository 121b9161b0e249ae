package collection

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/wirekv/wirekv/store"
)

// A bench is a store with one session.
type bench struct {
	*store.Session
	store *store.Store
}

func newBench(tb testing.TB, opts store.Options) bench {
	tb.Helper()
	st, err := store.Open(opts)
	if err != nil {
		tb.Fatal(err)
	}
	b := bench{st.NewSession(), st}
	tb.Cleanup(func() {
		b.Close()
		st.Close()
	})
	return b
}

type failer interface{ Fatalf(string, ...any) }

var theKey = []byte("key")

// with runs a transaction on the collection under theKey, created if need be.
func (b bench) with(t failer, typ store.Type, fn func(tx *store.Tx, obj *store.Object)) {
	k := b.Key(theKey)
	status := b.Transact(func(tx *store.Tx) bool {
		obj := tx.Open(k)
		if obj == nil {
			obj = tx.Create(k, typ)
		}
		fn(tx, obj)
		return true
	})
	b.Release()
	if status != store.OK {
		t.Fatalf("status %v", status)
	}
}

func (b bench) clear() {
	b.Delete(b.Key(theKey), 0)
	b.Release()
}

// A source makes elements. Most are of one kind, so that some runs fill pages
// with many short ones and others with a few long ones.
type source struct {
	*rand.Rand
	usual, variety int
}

func drawSource(t *rapid.T) source {
	return source{
		rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)),
		rapid.IntRange(0, 4).Draw(t, "usual"),
		rapid.SampledFrom([]int{5, 300, 100_000}).Draw(t, "variety"),
	}
}

func (s source) element() string {
	kind, n := s.usual, s.IntN(s.variety)
	if s.IntN(20) == 0 {
		kind = s.IntN(7)
	}
	switch kind {
	case 0:
		return strconv.Itoa(n - s.variety/2)
	case 1:
		return fmt.Sprint("element:", n)
	case 2:
		return strings.Repeat("p", 15+n%60) + strconv.Itoa(n)
	case 3:
		return strconv.Itoa(n) + strings.Repeat("\x7f", n%300)
	case 4:
		return strings.Repeat("l", []int{1, 1020, 2036, 4092}[n%4]+n%8) + strconv.Itoa(n)
	case 5:
		return []string{"", "-0", "007", "-", "9223372036854775807", "9223372036854775808", "-9223372036854775808"}[n%7]
	}
	return strconv.FormatInt(int64(s.Uint64())>>s.IntN(64), 10)
}

// drawCount favours the sizes around which collections change their form.
func drawCount(t *rapid.T) int {
	return rapid.SampledFrom([]int{1, 1, 1, 2, 7, 30, 100, 129, 700}).Draw(t, "count")
}

// auditSide checks series 1 against the cells that refer to it, and the root's
// count of bytes against the cells.
func auditSide(t failer, c base, nodes int, runs ...[]byte) {
	if c.packed() {
		for series := range 2 {
			if first, end := c.obj.Span(series); first != end {
				t.Fatalf("packed, yet with pages in series %d", series)
			}
		}
		return
	}
	used, bytes := map[uint32]bool{}, 0
	take := func(n uint32) []byte {
		if used[n] {
			t.Fatalf("page %d is used twice", n)
		}
		used[n] = true
		return c.obj.Page(sideSeries, n)
	}
	for _, cells := range runs {
		bytes += len(cells)
		for at := 0; at < len(cells); at += cellSize(cells, at) {
			if cells[at] == tagBlob {
				bytes += len(take(le.Uint32(cells[at+blobPageAt:])))
			}
		}
	}
	root := c.obj.Value()
	hole := le.Uint32(root[firstHoleAt:])
	for range le.Uint32(root[holesAt:]) {
		hole = le.Uint32(take(hole))
	}
	if first, end := c.obj.Span(sideSeries); int(end-first) != len(used)+nodes || bytes != c.bytes() {
		t.Fatalf("%d pages for %d blobs and holes and %d nodes; %d bytes counted as %d", end-first, len(used), nodes, bytes, c.bytes())
	}
}
