package tcp

import (
	"math/rand/v2"
	"testing"
)

func TestTableEqualsAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	flows, want := &New(Config{}, 0).flows, map[Flow]*Conn{}
	for range 100_000 {
		f := Flow{address{random.Uint64N(2), random.Uint64N(2)}, address{random.Uint64N(2), random.Uint64N(2)}, random.Uint64N(100)}
		c := flows.find(&f)
		if c != want[f] {
			t.Fatalf("%v: found %p, want %p", f, c, want[f])
		}
		if c == nil {
			want[f] = &Conn{control: control{Route: Route{Flow: f}}}
			flows.add(want[f])
		} else {
			delete(want, f)
			flows.remove(c)
		}
	}
}

func TestLookupAllEqualsLookup(t *testing.T) {
	random, e := rand.New(rand.NewPCG(1, 2)), New(Config{}, 0)
	segments, found := make([]Segment, 64), make([]*Conn, 64)
	for range 1000 {
		for i := range segments {
			segments[i].Flow = Flow{remote: address{random.Uint64N(2)}, ports: random.Uint64N(1000)}
		}
		e.LookupAll(segments, found)
		for i := range segments {
			if want := e.Lookup(&segments[i]); found[i] != want {
				t.Fatalf("%v: found %p, want %p", segments[i].Flow, found[i], want)
			}
		}
		if found[0] == nil {
			e.flows.add(&Conn{control: control{Route: segments[0].Route}})
		}
	}
}
