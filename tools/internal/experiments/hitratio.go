package experiments

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/wirekv/wirekv/tools/internal/lab"
	"github.com/wirekv/wirekv/tools/internal/rig"
	"github.com/wirekv/wirekv/tools/internal/trace"
	"github.com/wirekv/wirekv/tools/internal/workload"
)

// smallCache is -m for the experiments on hit ratios.
const smallCache = 64

// replay reads keys as an application would, storing each one that is missing,
// and returns the miss ratio. To save round trips it sends up to 16 gets at
// once, but never a key whose earlier get is still unanswered.
func (b *bench) replay(name string, server *rig.Server, items *workload.Items, keys trace.Trace) (float64, error) {
	c, err := server.Dial()
	if err != nil {
		return 0, server.Blame(err)
	}
	defer c.Close()
	// memcached refuses a set now and then when its queues are out of balance.
	// An application would carry on.
	var misses, refused int
	c.NoRoom = func() { refused++ }
	batch := make([]workload.ID, 0, 16)
	for rest := keys; len(rest) > 0 && b.Err() == nil; rest = rest[len(batch):] {
		batch = batch[:0]
		for _, key := range rest[:min(len(rest), cap(batch))] {
			id := items.ID(uint64(key))
			if slices.Contains(batch, id) {
				break
			}
			batch = append(batch, id)
		}
		missing, err := c.Get(items, batch...)
		if err != nil {
			return 0, server.Blame(err)
		}
		for _, id := range missing {
			c.Set(items, id, 0)
		}
		misses += len(missing)
	}
	err = server.Blame(c.Flush())
	if refused > 0 {
		b.Record(fmt.Sprintf("%s, %s, sets refused", name, server.Name), lab.Count, lab.Samples{float64(refused)})
	}
	return float64(misses) / float64(len(keys)), cmp.Or(b.Err(), err)
}

func traces(b *bench) error {
	if b.Traces == "" {
		return lab.NotRun("no traces; name their folder with --traces, or TRACES= for make")
	}
	entries, err := os.ReadDir(b.Traces)
	if err != nil {
		return err
	}
	entries = slices.DeleteFunc(entries, func(e os.DirEntry) bool { return !strings.HasSuffix(e.Name(), ".xz") })
	if len(entries) == 0 {
		return fmt.Errorf("%s holds no .xz file", b.Traces)
	}
	for _, entry := range entries {
		keys, err := trace.Read(filepath.Join(b.Traces, entry.Name()), b.scaled(1_500_000, 10_000))
		if err != nil {
			return err
		}
		name := strings.TrimSuffix(strings.TrimSuffix(entry.Name(), ".xz"), ".trace")
		if err := b.compareOn(name, keys); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) compareOn(name string, keys trace.Trace) error {
	// These sizes make the cache hold about 2,000 or, for a long trace, 4,000
	// items. Each all but fills a chunk of one of memcached's slab classes, so
	// memcached wastes no memory.
	items := sized(16, 33_800)
	if len(keys) > 1_000_000 {
		items = sized(16, 17_250)
	}
	var target []lab.Target
	for _, start := range []starter{b.memcached, b.wirekv} {
		if err := b.Scope(func() error {
			server, err := start(rig.Loopback, smallCache)
			if err != nil {
				return err
			}
			ratio, err := b.replay(name, server, items, keys)
			stats, err2 := server.Stats()
			if err := cmp.Or(err, err2); err != nil {
				return err
			}
			held, row := stats["curr_items"], name+", "+server.Name
			b.Record(row+", miss ratio", lab.Share, lab.Samples{ratio}, target...)
			b.Record(row+", items held", lab.Count, lab.Samples{held})
			b.Record(row+", LRU with as many", lab.Share, lab.Samples{keys.LRU(int(held))})
			b.Record(row+", S3-FIFO with as many", lab.Share, lab.Samples{keys.S3FIFO(int(held))})
			target = []lab.Target{lab.Below(ratio)}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// A phase of the calcification test reads 80 MB of values of one size, at random.
type phase struct {
	size  int
	items *workload.Items
	keys  trace.Trace
}

func calcification(b *bench) error {
	var phases []phase
	for _, size := range []int{512, 1024, 2048} {
		p := phase{size, sized(16, size), make(trace.Trace, b.scaled(300_000, 60_000))}
		random := rand.New(rand.NewPCG(uint64(size), 0))
		for i := range p.keys {
			p.keys[i] = random.Uint32N(uint32(80 << 20 / size))
		}
		phases = append(phases, p)
	}

	var fresh []float64
	for i := range phases {
		ratios, err := b.hitRatios(b.wirekv, phases[i:i+1], false)
		if err != nil {
			return err
		}
		fresh = append(fresh, ratios...)
		b.Record(fmt.Sprintf("%d B, hit ratio of a fresh wirekv", phases[i].size), lab.Percent, ratios)
	}
	within3 := []lab.Target{lab.AtMost(3)}
	for _, c := range []struct {
		name     string
		start    starter
		restarts bool
		target   []lab.Target
	}{
		{"wirekv", b.wirekv, false, within3},
		{"wirekv with restarts", b.wirekv, true, within3},
		{"memcached", b.memcached, false, nil},
	} {
		ratios, err := b.hitRatios(c.start, phases, c.restarts)
		if err != nil {
			return err
		}
		for i, p := range phases {
			row := fmt.Sprintf("%d B, %s", p.size, c.name)
			b.Record(row+", hit ratio", lab.Percent, ratios[i:i+1])
			if c.target != nil {
				b.Record(row+", short of fresh", lab.Points, lab.Samples{fresh[i] - ratios[i]}, c.target...)
			}
		}
	}
	return nil
}

// hitRatios runs the phases on one new server, and returns the percentage of
// hits in the last tenth of each.
func (b *bench) hitRatios(start starter, phases []phase, restarts bool) (ratios []float64, err error) {
	err = b.Scope(func() error {
		var flags []string
		if restarts {
			file, err := b.stateFile(smallCache)
			if err != nil {
				return err
			}
			flags = []string{"-e", file}
		}
		server, err := start(rig.Loopback, smallCache, flags...)
		if err != nil {
			return err
		}
		for i, p := range phases {
			if restarts && i > 0 {
				// Only a server that comes back warm can stay calcified.
				if _, err := b.crashAndRestart(server, phases[i-1].items); err != nil {
					return err
				}
			}
			name, end := fmt.Sprintf("%d B", p.size), len(p.keys)*9/10
			_, err := b.replay(name, server, p.items, p.keys[:end])
			misses, err2 := b.replay(name, server, p.items, p.keys[end:])
			if err := cmp.Or(err, err2); err != nil {
				return err
			}
			ratios = append(ratios, 100*(1-misses))
		}
		return nil
	})
	return ratios, err
}
