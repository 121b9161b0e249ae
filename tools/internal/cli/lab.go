package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/spf13/pflag"

	"github.com/wirekv/wirekv/tools/internal/demo"
	"github.com/wirekv/wirekv/tools/internal/echo"
	"github.com/wirekv/wirekv/tools/internal/experiments"
	"github.com/wirekv/wirekv/tools/internal/lab"
	"github.com/wirekv/wirekv/tools/internal/rig"
)

func defineRig(f *pflag.FlagSet) *rig.Rig {
	r := rig.New()
	f.StringVar(&r.Wirekv, "wirekv", r.Wirekv, "the wirekv `program`")
	f.StringVar(&r.Memcached, "memcached", r.Memcached, "the memcached `program`")
	f.StringVar(&r.Redis, "redis", r.Redis, "the redis-server `program`")
	f.IntVar(&r.ServerCPU, "server-cpu", r.ServerCPU, "the core for the servers")
	f.IntVar(&r.GeneratorCPU, "generator-cpu", r.GeneratorCPU, "the core for the load generator")
	return r
}

func checkRig(r *rig.Rig, stderr io.Writer) error {
	if _, err := exec.LookPath(r.Wirekv); err != nil {
		return fmt.Errorf("%w; run `make build`, or name the program with --wirekv", err)
	}
	if r.ServerCPU == r.GeneratorCPU {
		fmt.Fprintln(stderr, "Server and generator share one core, so rates and latencies will mean little.")
	}
	return nil
}

func defineDemo(f *pflag.FlagSet) action {
	duration := f.DurationP("duration", "d", 5*time.Second, "how long to load each server")
	r := defineRig(f)
	return func(ctx context.Context, operands []string, stdout, stderr io.Writer) error {
		if len(operands) > 0 {
			return usagef("unexpected argument %q", operands[0])
		}
		if *duration <= 0 {
			return usagef("--duration must be above 0")
		}
		if err := checkRig(r, stderr); err != nil {
			return err
		}
		return demo.Run(ctx, r, *duration, stdout)
	}
}

func defineRun(f *pflag.FlagSet) action {
	var settings lab.Settings
	list := f.Bool("list", false, "list the experiments")
	f.IntVar(&settings.Rounds, "rounds", 9, "how often each contestant is measured")
	f.DurationVar(&settings.Slice, "slice", 500*time.Millisecond, "for how long each time")
	f.BoolVar(&settings.Quick, "quick", false, "small data sets and 2 rounds of 200ms: a check that the experiments work")
	f.StringVar(&settings.Traces, "traces", "", "a `folder` of traces: big-endian 32-bit keys in .xz files")
	f.StringVar(&settings.ProfileDir, "profile", "", "write CPU profiles of the frames experiment to this `folder`")
	jsonPath := f.String("json", "", "also write the report, with every sample, to this `file`")
	r := defineRig(f)

	return func(ctx context.Context, names []string, stdout, stderr io.Writer) error {
		chosen, err := lab.Select(experiments.All(r), names)
		if err != nil {
			return usageError{err}
		}
		if *list {
			for _, e := range chosen {
				fmt.Fprintf(stdout, "%-15s%s\n", e.Name, e.Title)
			}
			return nil
		}
		if settings.Quick && !f.Changed("rounds") {
			settings.Rounds = 2
		}
		if settings.Quick && !f.Changed("slice") {
			settings.Slice = 200 * time.Millisecond
		}
		if settings.Rounds < 1 || settings.Slice < time.Millisecond {
			return usagef("--rounds must be 1 or more, and --slice 1ms or more")
		}
		if err := checkRig(r, stderr); err != nil {
			return err
		}
		// Bad paths are better found now than after ten minutes.
		if _, err := os.ReadDir(settings.Traces); settings.Traces != "" && err != nil {
			return usageError{err}
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(*jsonPath), 0o777), os.MkdirAll(cmp.Or(settings.ProfileDir, "."), 0o777)); err != nil {
			return err
		}

		report := lab.Run(ctx, chosen, settings, stderr)
		report.Programs = r.Versions()
		err = errors.Join(report.Print(stdout), cmp.Or(ctx.Err(), report.Err()))
		if *jsonPath == "" {
			return err
		}
		var document bytes.Buffer
		if jsonErr := writeJSON(&document, report); jsonErr != nil {
			return errors.Join(err, jsonErr)
		}
		return errors.Join(err, os.WriteFile(*jsonPath, document.Bytes(), 0o666))
	}
}

func defineEcho(f *pflag.FlagSet) action {
	duration := f.DurationP("duration", "d", time.Hour, "how long to serve")
	return func(ctx context.Context, operands []string, stdout, _ io.Writer) error {
		if len(operands) != 3 {
			return usagef("name an interface, the IP:PORT to serve on it, and the client's IP address")
		}
		iface, err := net.InterfaceByName(operands[0])
		addr, addrErr := netip.ParseAddrPort(operands[1])
		peer, peerErr := netip.ParseAddr(operands[2])
		if err := errors.Join(err, addrErr, peerErr); err != nil {
			return usageError{err}
		}
		if addr.Port() == 0 {
			return usagef("the port must not be 0")
		}
		ctx, cancel := context.WithTimeout(ctx, *duration)
		defer cancel()
		return echo.Serve(ctx, iface, addr, peer, func() { fmt.Fprintln(stdout, rig.EchoReady, addr) })
	}
}
