package cli

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"github.com/wirekv/wirekv/tools/internal/load"
	"github.com/wirekv/wirekv/tools/internal/workload"
)

type loadCommand struct {
	flags                     *pflag.FlagSet
	spec                      workload.Spec
	config                    load.Config
	preloadPort               uint16
	etc, preload, json, quiet bool
}

func defineLoad(f *pflag.FlagSet) action {
	c := &loadCommand{flags: f, spec: workload.Spec{KeySize: 64, ValueSize: 64, Mix: workload.Mix{workload.GetHit: 1}}}
	f.StringVarP((*string)(&c.config.Transport), "transport", "T", "tcp", "`tcp|udp|xdp`; xdp is UDP through AF_XDP and needs root")
	f.DurationVarP(&c.config.Duration, "duration", "d", 10*time.Second, "how long to send")
	f.Uint64VarP(&c.config.Requests, "requests", "n", 0, "stop after this many requests")
	f.Float64VarP(&c.config.Rate, "rate", "r", 0, "requests a second (default: a closed loop)")
	f.IntVarP(&c.config.Flows, "flows", "c", 64, "TCP connections or UDP source ports")
	f.IntVar(&c.config.Depth, "depth", 1, "unanswered requests on each TCP connection")
	f.IntVar(&c.config.Window, "window", 0, "unanswered UDP requests in all (default 96, or 32768 with --rate)")
	f.IntVar(&c.config.Width, "multiget", 1, "keys in each get")
	f.DurationVar(&c.config.Timeout, "timeout", 0, "after which a request is lost (default 1s, or 5s on TCP)")

	f.VarP(&c.spec.Mix, "mix", "m", "of get-hit, get-miss, set-existing and set-new")
	f.Uint64VarP(&c.spec.Keys, "keys", "k", 100_000, "size of the key set")
	f.Var(&c.spec.KeySize, "key-size", "length of the keys")
	f.Var(&c.spec.ValueSize, "value-size", "length of the values")
	f.Float64Var(&c.spec.Zipf, "zipf", 0, "exponent of the keys' popularity, such as 0.99 (default: uniform)")
	f.BoolVar(&c.etc, "etc", false, "Facebook's ETC pool: its sizes, Zipf 0.99 and 30 gets to a set")
	f.Uint64Var(&c.spec.Seed, "seed", 1, "of the random sequence")
	f.BoolVarP(&c.preload, "preload", "p", false, "store the key set over TCP first")
	f.Uint16Var(&c.preloadPort, "preload-port", 0, "TCP port for --preload (default: the target's port)")

	f.BoolVar(&c.json, "json", false, "print the result as JSON")
	f.BoolVarP(&c.quiet, "quiet", "q", false, "print no figures while running")
	return c.run
}

func (c *loadCommand) run(ctx context.Context, operands []string, stdout, stderr io.Writer) error {
	if err := c.configure(ctx, operands); err != nil {
		return usageError{err}
	}
	if c.preload {
		config := c.config
		config.Transport = load.TCP
		if c.preloadPort != 0 {
			config.Target = netip.AddrPortFrom(config.Target.Addr(), c.preloadPort)
		}
		if !c.quiet {
			fmt.Fprintf(stderr, "storing %d items\n", c.spec.Keys)
		}
		if err := load.Preload(ctx, config, c.spec.Keys); err != nil {
			return err
		}
	}
	if !c.quiet {
		c.config.Progress = load.PrintProgress(stderr)
	}
	result, err := load.Run(ctx, c.config)
	if err != nil {
		return err
	}
	if c.json {
		err = writeJSON(stdout, c.document(result))
	} else {
		err = result.Print(stdout)
	}
	if err != nil {
		return err
	}
	if !c.preload && c.spec.Mix[workload.GetHit] > 0 && result.Hits == 0 && result.Misses > 0 {
		fmt.Fprintln(stderr, "every get missed; --preload stores the keys first")
	}
	return result.Err()
}

func (c *loadCommand) configure(ctx context.Context, operands []string) error {
	if len(operands) != 1 {
		return fmt.Errorf("name one server, as HOST:PORT; there is no default")
	}
	given := c.flags.Changed
	switch tcp := c.config.Transport == load.TCP; {
	case tcp && given("window"):
		return fmt.Errorf("--window is for udp and xdp; on TCP use --flows and --depth")
	case !tcp && given("depth"):
		return fmt.Errorf("--depth is for TCP; on UDP use --window")
	}
	// The load package reads a zero as "the default".
	for _, name := range []string{"flows", "depth", "window", "multiget", "timeout", "requests", "duration"} {
		if value := c.flags.Lookup(name).Value.String(); given(name) && (value == "0" || value == "0s") {
			return fmt.Errorf("--%s must be above 0", name)
		}
	}
	if given("requests") && !given("duration") {
		c.config.Duration = 0
	}
	if c.etc {
		for name, value := range map[string]string{"key-size": "etc", "value-size": "etc", "zipf": "0.99", "mix": "get-hit=30,set-existing=1"} {
			if !given(name) {
				if err := c.flags.Set(name, value); err != nil {
					return err
				}
			}
		}
	}
	source, err := workload.New(c.spec)
	if err != nil {
		return err
	}
	c.config.Source, c.config.Items = source, source.Items()
	if c.config.Target, err = resolve(ctx, operands[0]); err != nil {
		return err
	}
	return c.config.Validate()
}

// resolve prefers IPv4, as memcached's clients do.
func resolve(ctx context.Context, target string) (netip.AddrPort, error) {
	if literal, err := netip.ParseAddrPort(target); err == nil {
		return literal, nil
	}
	host, portText, err := net.SplitHostPort(target)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || host == "" {
		return netip.AddrPort{}, fmt.Errorf("the target %q is not of the form HOST:PORT", target)
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	first4 := slices.IndexFunc(addrs, func(a netip.Addr) bool { return a.Unmap().Is4() })
	return netip.AddrPortFrom(addrs[max(first4, 0)].Unmap(), uint16(port)), nil
}

// document puts the settings beside the result, so that a saved file explains itself.
func (c *loadCommand) document(r load.Result) any {
	settings := map[string]string{}
	c.flags.VisitAll(func(f *pflag.Flag) { settings[f.Name] = f.Value.String() })
	settings["duration"] = c.config.Duration.String()
	return struct {
		Target netip.AddrPort    `json:"target"`
		Flags  map[string]string `json:"flags"`
		load.Result
	}{c.config.Target, settings, r}
}
