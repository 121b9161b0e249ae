package experiments

import (
	"time"

	"github.com/wirekv/wirekv/tools/internal/lab"
	"github.com/wirekv/wirekv/tools/internal/lab/rig"
	"github.com/wirekv/wirekv/tools/internal/load"
	"github.com/wirekv/wirekv/tools/internal/load/workload"
)

var getsAndSets = []struct {
	name string
	mix  workload.Mix
}{{"GET", gets}, {"SET", sets}}

// lossy adds to a load what it needs if segments are lost: a run ends with its last reply, so it must
// be long beside a retransmission time-out.
func (b *bench) lossy(cfg load.Config) load.Config {
	cfg.Duration, cfg.Timeout = time.Duration(b.scaled(20, 1))*b.Slice, time.Minute
	return cfg
}

func xdpTCPSizes(b *bench) error {
	set, err := b.lineUp(rig.Veth, b.scaled(256, 64), fastPathTCP, kernelPathTCP)
	if err != nil {
		return err
	}
	b.Time /= 2
	quarter := func(size int) *dataSet {
		return setOf(min(set.megabytes<<20/4/(keySize+size), b.keys()/10), keySize, size)
	}
	set.storeAndWrap(quarter(100_000))
	set.over(kernelClient).againstOffload(quarter)

	d := quarter(100_000)
	set.replace(d)
	rates := set.rateView("Values of 100 KB, without segmentation offload", "One request at a time on each of 128 connections, from AF_XDP.")
	flows := b.scaled(streamFlows, 2)
	for range set.arrangements {
		for _, c := range getsAndSets {
			h := set.race(c.name+" of 100 KB", d.spec(c.mix, 0), b.lossy(load.Config{Flows: flows}))
			h.plot(0, rates, generatorView)
			h.ratio("", "xdp-tcp", "sockets", sample.rate, lab.AtLeast(1))

			h = set.race(c.name+" of 100 KB at 1% loss", d.spec(c.mix, 0), b.lossy(load.Config{Flows: flows, Drop: 0.01}))
			h.plot(0, rates, generatorView)
			h.ratio("", "xdp-tcp", "sockets", sample.rate, lab.AtLeast(0.5))
		}
	}
	return nil
}

// againstOffload needs plain veth and the kernel's client, since both split veth and an XDP program
// at the client's end turn the server's segmentation offload off.
func (set *lineup) againstOffload(data func(size int) *dataSet) {
	sizes := []int{64, 500, 1000, 2000, 4000, 8000, 16_000, 100_000, 1_000_000}
	if set.Quick {
		sizes = []int{16_000}
	}
	ahead := map[string]int{}
	for _, size := range sizes {
		d := data(size)
		set.replace(d)
		for _, c := range getsAndSets {
			h := set.race(c.name+" of "+bytesLabel(size)+" with offload", d.spec(c.mix, 0), load.Config{Flows: min(depthFor(d.value)*8, 64)})
			h.ratio("", "xdp-tcp", "sockets", sample.rate)
			if ratios := h.over("xdp-tcp", "sockets", sample.rate); len(ratios) > 0 && ratios.Median() >= 1 {
				ahead[c.name] = size
			}
			rates := set.rateView(c.name+" by value size, with segmentation offload", "Kernel clients on plain veth: 64 connections, or 8 for 1 MB.")
			rates.Shape, rates.X, rates.Y.Log, h.name = lab.Lines, bySize, true, bytesLabel(size)
			h.plot(float64(size), rates)
		}
	}
	for _, c := range getsAndSets {
		if set.find("xdp-tcp") != nil && set.find("sockets") != nil {
			set.Record(c.name+", the size above which the kernel's path with offload wins", lab.Bytes, lab.Samples{float64(ahead[c.name])})
		}
	}
}
