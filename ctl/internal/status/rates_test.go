package status

import (
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/wirekv/wirekv/bpf"
	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/memcache"
	"github.com/wirekv/wirekv/dataplane/resp"
	"github.com/wirekv/wirekv/internal/offload/board"
	"github.com/wirekv/wirekv/internal/offload/kernel"
	"github.com/wirekv/wirekv/store"
)

// after returns a server that has had steady traffic for n seconds.
func after(n uint64) *Snapshot {
	verdicts := bpf.Counters{bpf.HitMemcache: 20 * n, bpf.HitRESP: n, bpf.DropNotAllowed: 7}
	return &Snapshot{
		At:       time.Unix(int64(n), 0),
		Memcache: memcache.Traffic{Hits: 60 * n, Misses: 10 * n, Others: 5 * n},
		RESP:     &resp.Traffic{Commands: 25 * n, Hits: 3 * n, Misses: 2 * n},
		Store:    store.Stats{Tiers: []store.TierStats{{Name: "dram", Hits: 11 * n}, {Name: "flash", Hits: n, ReadLatency: []uint64{2: n}}}},
		XDP: &XDP{
			XDPStats: dataplane.XDPStats{Program: verdicts, Queues: []dataplane.Stats{{Requests: 4 * n, Overflow: n}, {Overflow: 2 * n}}},
			Verdicts: []bpf.Counters{{}, verdicts},
		},
		Kernel: new(kernel.Stats),
		Board:  &board.Stats{MemcachedHits: 28 * n, RESPHits: 2 * n},
	}
}

func TestRates(t *testing.T) {
	want := &Rates{
		Seconds: 2, Requests: 100, Hits: 63, Misses: 12,
		Answered: []Rate{{"board", 30, 300}, {"kernel", 21, 210}, {"dram", 11, 110}, {"flash", 1, 10}},
		Drops:    []Rate{{"xdp overflow", 3, 30}, {"xdp not_allowed", 0, 7}},
		Queues:   []float64{4, 21},
		Latency:  []Latency{{"flash", 3e-6, 3.98e-6}},
	}
	if got := after(10).Since(after(8)); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestRatesAcrossAReset(t *testing.T) {
	now := after(10)
	now.Memcache = memcache.Traffic{Hits: 8}
	if got := now.Since(after(8)); got.Hits != 4+3 || got.Misses != 2 {
		t.Errorf("%v hits and %v misses", got.Hits, got.Misses)
	}
}

func FuzzEscape(f *testing.F) {
	f.Add("user:1")
	f.Add("\x1b[2J\x9b \\x1b\"\u202e\x00")
	f.Fuzz(func(t *testing.T, name string) {
		escaped := escape(name)
		back, err := strconv.Unquote(`"` + escaped + `"`)
		if back != name || err != nil || strings.ContainsFunc(escaped, func(r rune) bool { return r <= ' ' || r > '~' }) {
			t.Errorf("%q became %s", name, escaped)
		}
	})
}
