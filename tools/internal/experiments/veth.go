package experiments

import (
	"cmp"
	"errors"
	"time"

	"github.com/wirekv/wirekv/tools/internal/lab"
	"github.com/wirekv/wirekv/tools/internal/load"
	"github.com/wirekv/wirekv/tools/internal/rig"
	"github.com/wirekv/wirekv/tools/internal/workload"
)

var overXDP = load.Config{Transport: load.XDP, Flows: 64}

func veth(b *bench) error {
	echo, err := b.start(rig.Veth, func(site *rig.Site) (*rig.Server, error) { return b.StartEcho(b, site) })
	if err != nil {
		return err
	}
	memcached, err := b.loaded(b.fastMemcached, rig.Veth)
	if err != nil {
		return err
	}
	fast, err := b.loaded(b.wirekvXDP, rig.Veth)
	if err != nil {
		return err
	}
	sockets, err := b.loaded(b.wirekv, rig.Veth)
	if err != nil {
		return err
	}

	for _, c := range []struct {
		name                         string
		mix                          workload.Mix
		ofEcho                       lab.Target
		xdpOverPeer, socketsOverPeer []lab.Target
	}{
		{"GET", gets, lab.AtLeast(0.85), []lab.Target{lab.AtLeast(5)}, []lab.Target{lab.AtLeast(3)}},
		{"SET", sets, lab.AtLeast(0.75), nil, nil},
	} {
		r, err := b.race(overXDP, c.mix, echo, fast, memcached, sockets)
		if err != nil {
			return err
		}
		ceiling, xdp, peer, kernel := rates(r[0]), rates(r[1]), rates(r[2]), rates(r[3])
		b.Record(c.name+", AF_XDP echo", lab.PerSecond, ceiling)
		b.Record(c.name+", wirekv on AF_XDP", lab.PerSecond, xdp)
		b.Record(c.name+", wirekv on sockets", lab.PerSecond, kernel)
		b.Record(c.name+", memcached", lab.PerSecond, peer)
		b.Record(c.name+", AF_XDP / echo", lab.Times, xdp.Over(ceiling), c.ofEcho)
		b.Record(c.name+", AF_XDP / memcached", lab.Times, xdp.Over(peer), c.xdpOverPeer...)
		b.Record(c.name+", sockets / memcached", lab.Times, kernel.Over(peer), c.socketsOverPeer...)
		b.Record(c.name+", generator busy against the echo", lab.Percent, busy(r[0]))
	}
	return servedByXDP(fast)
}

// servedByXDP fails if requests took the kernel's sockets instead.
func servedByXDP(server *rig.Server) error {
	stats, err := server.Stats()
	if err == nil && stats["xdp_requests"] <= 1000*stats["udp_requests"] {
		err = errors.New("its counters say that AF_XDP did not serve the load")
	}
	return server.Blame(err)
}

func idle(b *bench) error {
	server, err := b.loaded(b.wirekvXDP, rig.Veth)
	if err != nil {
		return err
	}
	cfg, source := overXDP, uniform(b.keys(), mostlyReads)
	cfg.Source, cfg.Items, cfg.Duration = source, source.Items(), b.Slice
	if _, err := server.Load(b, cfg); err != nil {
		return err
	}
	shares, err := lab.Alternate(b.Session, 1, func(int) (float64, error) {
		start := time.Now()
		before, err := server.CPUTime()
		time.Sleep(b.Slice)
		after, err2 := server.CPUTime()
		return 100 * float64(after-before) / float64(time.Since(start)), cmp.Or(err, err2)
	})
	if err != nil {
		return err
	}
	b.Record("share of one core", lab.Percent, shares[0], lab.Below(2))
	return nil
}

func protection(b *bench) error {
	file, err := b.stateFile(b.megabytes())
	if err != nil {
		return err
	}
	on, err := b.loaded(b.wirekvXDP, rig.Veth, "-e", file, "--checksums", "3")
	if err != nil {
		return err
	}
	off, err := b.loaded(b.wirekvXDP, rig.Veth, "--unprotected")
	if err != nil {
		return err
	}
	// A difference of 3% takes more rounds to see than the others do.
	b.Rounds *= 3
	r, err := b.race(overXDP, mostlyReads, on, off)
	if err != nil {
		return err
	}
	b.Record("80% reads, protected", lab.PerSecond, rates(r[0]))
	b.Record("80% reads, unprotected", lab.PerSecond, rates(r[1]))
	b.Record("protected / unprotected", lab.Times, rates(r[0]).Over(rates(r[1])), lab.AtLeast(0.97))
	return cmp.Or(servedByXDP(on), servedByXDP(off))
}
