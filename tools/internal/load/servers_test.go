package load_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/wirekv/wirekv/internal/servertest"
	"github.com/wirekv/wirekv/internal/testenv"
	"github.com/wirekv/wirekv/tools/internal/load"
	"github.com/wirekv/wirekv/tools/internal/rig"
	"github.com/wirekv/wirekv/tools/internal/rig/rigtest"
	"github.com/wirekv/wirekv/tools/internal/wire"
	"github.com/wirekv/wirekv/tools/internal/workload"
)

func TestMain(m *testing.M) { servertest.Main(m) }

func startWirekv(t *testing.T, place func() (*rig.Site, error)) *rig.Server {
	t.Helper()
	r, site := rig.New(), rigtest.Site(t, place)
	r.Wirekv = servertest.Binary(t)
	server, err := r.StartWirekvRESP(t.Context(), site, "-m", "128", "--udp-allow", site.Addr.Addr().String()+"/16")
	servertest.Must(t, err)
	t.Cleanup(server.Kill)
	return server
}

func startRedis(t *testing.T) *rig.Server {
	t.Helper()
	r := rig.New()
	r.Redis = testenv.Program(t, "redis-server")
	server, err := r.StartRedis(t.Context(), rigtest.Site(t, rig.Loopback))
	servertest.Must(t, err)
	t.Cleanup(server.Kill)
	return server
}

// overEachServer runs a test for each real server, with each protocol and
// transport that it has.
func overEachServer(t *testing.T, test func(*testing.T, *rig.Server, load.Config)) {
	memcached := []load.Protocol{load.Text, load.Meta, load.Binary}
	all := append(memcached, load.RESP)
	sockets := []load.Transport{load.TCP, load.UDP}
	for _, c := range []struct {
		name       string
		start      func(*testing.T) *rig.Server
		protocols  []load.Protocol
		transports []load.Transport
	}{
		{"memcached", func(t *testing.T) *rig.Server { return rigtest.Memcached(t, rig.Loopback) }, memcached, sockets},
		{"Redis", startRedis, all[3:], sockets[:1]},
		{"wirekv", func(t *testing.T) *rig.Server { return startWirekv(t, rig.Loopback) }, all, sockets},
		{"wirekv on veth", func(t *testing.T) *rig.Server { return startWirekv(t, rig.Veth) }, all, []load.Transport{load.XDP}},
	} {
		t.Run(c.name, func(t *testing.T) {
			server := c.start(t)
			for _, protocol := range c.protocols {
				for _, transport := range c.transports {
					cfg := load.Config{
						Target: server.Addr, Within: server.AsClient, Protocol: protocol, Transport: transport,
						Flows: 4, Depth: 8, Window: 16, Timeout: 20 * time.Second,
					}
					if protocol == load.RESP {
						cfg.Target = server.RESP
					}
					t.Run(fmt.Sprint(protocol, " over ", transport), func(t *testing.T) { test(t, server, cfg) })
				}
			}
		})
	}
}

// tally returns the server's own counts of hits and misses.
func tally(t *testing.T, server *rig.Server, protocol load.Protocol) (hits, misses uint64) {
	t.Helper()
	if protocol == load.RESP {
		hits, err := server.Info("keyspace_hits")
		servertest.Must(t, err)
		misses, err := server.Info("keyspace_misses")
		servertest.Must(t, err)
		return uint64(hits), uint64(misses)
	}
	stats, err := server.Stats()
	servertest.Must(t, err)
	return uint64(stats["get_hits"]), uint64(stats["get_misses"])
}

// census counts what a source is asked for.
type census struct {
	workload.Source
	keys [4]uint64 // by class
}

func (c *census) Next(ids []workload.ID) (workload.Class, []workload.ID) {
	class, ids := c.Source.Next(ids)
	c.keys[class] += uint64(len(ids))
	return class, ids
}

// runPreloaded checks that each request of a run has the outcome of its class.
func runPreloaded(t *testing.T, cfg load.Config, spec workload.Spec) load.Result {
	t.Helper()
	source, err := workload.New(spec)
	servertest.Must(t, err)
	asked := &census{Source: source}
	cfg.Items, cfg.Source, cfg.Requests = source.Items(), asked, 300
	servertest.Must(t, load.Preload(t.Context(), cfg, spec.Keys))
	r, err := load.Run(t.Context(), cfg)
	servertest.Must(t, err)
	want := load.Counts{
		Sent: 300, Answered: 300, Hits: asked.keys[workload.GetHit], Misses: asked.keys[workload.GetMiss],
		Stored: asked.keys[workload.SetExisting] + asked.keys[workload.SetNew],
	}
	if r.Counts != want {
		t.Errorf("%s of width %d:\ngot  %+v\nwant %+v", cfg.Type, cfg.Width, r.Counts, want)
	}
	return r
}

func TestEachProtocolAgreesWithEachServer(t *testing.T) {
	size := workload.Size(40)
	overEachServer(t, func(t *testing.T, server *rig.Server, cfg load.Config) {
		for _, cfg.Width = range []int{1, 5} {
			size++ // new keys, which only this preload can have stored
			hits, misses := tally(t, server, cfg.Protocol)
			r := runPreloaded(t, cfg, workload.Spec{Keys: 50, KeySize: workload.ETC, ValueSize: size, Mix: workload.Mix{5, 2, 2, 1}, Versioned: cfg.Width > 1})
			if h, m := tally(t, server, cfg.Protocol); h-hits != r.Hits || m-misses != r.Misses {
				t.Errorf("%d hits and %d misses, but the server counts %d and %d", r.Hits, r.Misses, h-hits, m-misses)
			}
		}
	})
}

func TestEachTypeOnEachServer(t *testing.T) {
	for name, start := range map[load.Transport]func(*testing.T) *rig.Server{
		load.TCP: startRedis,
		load.UDP: func(t *testing.T) *rig.Server { return startWirekv(t, rig.Loopback) },
	} {
		t.Run(string(name), func(t *testing.T) {
			server := start(t)
			cfg := load.Config{Target: server.RESP, Protocol: load.RESP, Transport: name, Members: 150, Window: 16, Timeout: 20 * time.Second}
			for kind, length := range map[wire.Type]string{wire.List: "LLEN", wire.Queue: "", wire.Hash: "HLEN", wire.Set: "SCARD", wire.SortedSet: "ZCARD"} {
				cfg.Type = kind
				spec := workload.Spec{Keys: 300, KeySize: 16, ValueSize: 30, Mix: workload.Mix{3, 2, 3, 1}}
				runPreloaded(t, cfg, spec)
				if length == "" {
					continue
				}
				runPreloaded(t, cfg, spec)
				items, _ := workload.NewItems(spec.KeySize, spec.ValueSize)
				reply, err := server.Ask(length, fmt.Sprintf("%s150:%s", kind, items.AppendKey(nil, items.ID(150))))
				if err != nil || string(reply.Text) != "150" {
					t.Errorf("%s after two preloads: %+v, %v", length, reply, err)
				}
			}
		})
	}
}
