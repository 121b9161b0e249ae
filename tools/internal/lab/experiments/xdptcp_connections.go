package experiments

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/wirekv/wirekv/tools/internal/lab"
	"github.com/wirekv/wirekv/tools/internal/lab/rig"
	"github.com/wirekv/wirekv/tools/internal/load"
)

func xdpTCPConnections(b *bench) error {
	b.Part(b.activeConnections)
	return b.idleConnections()
}

func (b *bench) activeConnections() error {
	many := load.Config{Transport: load.XDPTCP, Flows: b.scaled(10_000, 200)}
	inTurn, name := many, count(many.Flows)+" connections"
	inTurn.InTurn = streamFlows
	server := fastPathTCP.with("-c", fmt.Sprint(2*many.Flows))
	set, err := b.lineUp(rig.Veth, b.megabytes(),
		server.as("few", count(streamFlows)+" connections", lab.Teal),
		server.as("turns", name+" in turn", lab.Blue).over(inTurn), server.as("many", name+" at once", lab.Navy).over(many))
	if err != nil {
		return err
	}
	d := setOf(b.keys(), keySize, valueSize)
	set.storeAndWrap(d)
	for range set.arrangements {
		h := set.race("GET", d.spec(gets, 0), b.lossy(load.Config{}))
		h.plot(0, set.rateView("Throughput", "Connections that take turns have 128 requests in flight, and the others one each."), generatorView)
		for _, key := range []string{"turns", "many"} {
			h.ratio("", key, "few", sample.rate, lab.AtLeast(0.7))
			// A connection that waits over 40 ms for its next turn acknowledges its reply separately.
			h.record("segments received for a request", key, lab.Count, func(s sample) float64 { return s.grown["xdp_tcp_segments_in"] / float64(s.Answered) })
			h.record("segments sent again for 1,000 requests", key, lab.Count, func(s sample) float64 {
				return 1000 * s.grown["xdp_tcp_retransmitted"] / float64(s.Answered)
			})
		}
	}
	return nil
}

// idleConnections spreads them over several ports, since one client has too few of its own.
func (b *bench) idleConnections() error {
	const ports = 4
	total := b.scaled(100_000, 400)
	cfg := load.Config{Transport: load.XDPTCP, Keep: new(load.Kept), Rate: 50_000, InTurn: streamFlows, Timeout: time.Minute}
	server, err := b.start(rig.Veth, func(site *rig.Site) (*rig.Server, error) {
		flags := []string{"--xdp-tcp", "-c", fmt.Sprint(total + 100)}
		for i := range uint16(ports) {
			cfg.Fleet = append(cfg.Fleet, netip.AddrPortFrom(site.Addr.Addr(), site.Addr.Port()+1+i))
			flags = append(flags, "-l", cfg.Fleet[i].String())
		}
		return b.StartWirekv(b, site, withXDP(flags, site, 64, 0)...)
	})
	if err != nil {
		return err
	}
	d := setOf(1000, keySize, valueSize)
	cfg.Items, cfg.Source = d.items, randomly(d.spec(gets, 0))
	cfg.Place = func(key []byte) int { return int(key[7]) % ports }
	if err := server.Preload(b, d.items, uint64(d.keys)); err != nil {
		return err
	}
	before, err := server.Memory()
	if err != nil {
		return err
	}

	// A fixed rate takes the connections in turn, so each makes about two requests.
	defer cfg.Keep.Close()
	cfg.Flows, cfg.Requests = total/ports, uint64(2*total)
	_, errLoad := server.Load(b, cfg)
	stats, errStats := server.Stats()
	after, errMemory := server.Memory()
	if err := cmp.Or(errLoad, errStats, errMemory); err != nil {
		return err
	}
	if open := stats["xdp_tcp_connections"]; open < float64(total) {
		return server.Annotate(fmt.Errorf("only %.0f connections stayed open", open))
	}
	b.Count(count(total)+" idle connections", lab.MB, after.Resident-before.Resident, lab.Below(100))
	return nil
}
