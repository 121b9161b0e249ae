package experiments

import (
	"cmp"
	"time"

	"github.com/wirekv/wirekv/tools/internal/load"
	"github.com/wirekv/wirekv/tools/internal/load/workload"
)

// A dataSet is what a lineup stores.
type dataSet struct {
	key, value workload.Size
	items      *workload.Items
	keys       int
	megabytes  int // of keys and values, if the set was sized by that
}

// The sizes of the standard items, and the exponent of a skewed load.
const keySize, valueSize, skew = 64, 64, 0.99

func (b *bench) megabytes() int { return cmp.Or(b.Megabytes, b.scaled(512, 64)) }

// keys returns how many of the standard items go with that memory.
func (b *bench) keys() int {
	if b.Megabytes > 0 {
		return b.Megabytes * 1_000_000 / 512
	}
	return b.scaled(1_000_000, 50_000)
}

var (
	gets        = workload.Mix{workload.GetHit: 1}
	sets        = workload.Mix{workload.SetExisting: 1}
	mostlyReads = workload.Mix{workload.GetHit: 80, workload.SetExisting: 20}
	readHeavy   = workload.Mix{workload.GetHit: 95, workload.SetExisting: 5}
)

func setOf(keys, key, value int) *dataSet {
	return &dataSet{key: workload.Size(key), value: workload.Size(value), items: sized(key, value), keys: keys}
}

func setOfMB(megabytes int, key, value workload.Size) *dataSet {
	d := &dataSet{key: key, value: value, megabytes: megabytes}
	d.items = mustSource(workload.Spec{Keys: 1, KeySize: key, ValueSize: value, Mix: gets}).Items()
	for bytes := 0; bytes < megabytes<<20; d.keys++ {
		id := d.items.ID(uint64(d.keys))
		bytes += d.items.KeySize(id) + d.items.ValueSize(id)
	}
	return d
}

// spec describes requests for the set: uniform ones, or by Zipf.
func (d *dataSet) spec(mix workload.Mix, zipf float64) workload.Spec {
	return workload.Spec{Keys: uint64(d.keys), KeySize: d.key, ValueSize: d.value, Mix: mix, Zipf: zipf}
}

// memoryForAll is an -m at which any server keeps the whole set in DRAM.
func (d *dataSet) memoryForAll() int { return d.megabytes*3/2 + d.keys>>14 + 64 }

// store gives every server the set, and time to settle.
func (set *lineup) store(d *dataSet) {
	set.each(func(r *runner) error {
		set.Logf("storing %d items in %s", d.keys, r.Name)
		if r.fill != nil {
			return r.fill(set.bench, r.Server, d)
		}
		return r.PreloadBy(set, r.inBulk(d), uint64(d.keys))
	})
	set.settle(10 * time.Second)
}

// replace is store in servers that may hold another set.
func (set *lineup) replace(d *dataSet) {
	set.each(func(r *runner) error { return r.Exec("flush_all") })
	set.store(d)
}

// inBulk is the quickest way of reaching a server with many requests.
func (r *runner) inBulk(d *dataSet) load.Config {
	if !r.has(takesTCP) && !r.load.Transport.IsStream() {
		return load.Config{Items: d.items, Transport: r.load.Transport, Protocol: r.load.Protocol}
	}
	return load.Config{Items: d.items, Transport: load.TCP, Protocol: r.load.Protocol, Flows: 4, Depth: depthFor(d.value), Timeout: 30 * time.Second}
}

// depthFor keeps the bytes in a pipeline within bounds.
func depthFor(value workload.Size) int { return min(max(1<<20/max(int(value), 1), 1), 256) }

// writesToWrap is how many items must be written to exceed a cache's memory. From
// then on a log-structured store is recycling segments, as it is for all of its
// working life, and no longer faulting fresh pages in. The writes must be random:
// in order, they would leave whole segments dead, which are reused first.
func writesToWrap(megabytes, value int) int { return megabytes << 20 / (keySize + value) }

// storeAndWrap is store, and brings the servers that recycle their memory to that state.
func (set *lineup) storeAndWrap(d *dataSet) {
	set.store(d)
	set.each(func(r *runner) error {
		if !r.has(recycles) {
			return nil
		}
		cfg := r.inBulk(d)
		cfg.Source, cfg.Requests = randomly(d.spec(sets, 0)), uint64(writesToWrap(r.megabytes, int(d.value)))
		_, err := r.Load(set, cfg)
		return err
	})
}

// warm reads the whole set from the servers that have it in DRAM, whose first use of a page is
// slow. In all of them it then lets popular items find their way up, with four reads for each item
// that so much DRAM holds.
func (set *lineup) warm(d *dataSet, dram int) {
	set.each(func(r *runner) error {
		if r.megabytes > d.megabytes {
			if _, err := set.held(r.Server, d.items, &workload.Sweep{Items: d.items, Class: workload.GetHit}, d.keys); err != nil {
				return err
			}
		}
		_, err := set.held(r.Server, d.items, randomly(d.spec(gets, skew)), 4*d.keys*min(dram, r.megabytes)/d.megabytes)
		return err
	})
	set.settle(10 * time.Second)
}
