package main

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/wirekv/wirekv/internal/servertest"
	"github.com/wirekv/wirekv/internal/testenv"
	"github.com/wirekv/wirekv/tools/internal/lab"
	"github.com/wirekv/wirekv/tools/internal/rig"
	"github.com/wirekv/wirekv/tools/internal/rig/rigtest"
)

// Under the program's name, the test binary is the program.
func TestMain(m *testing.M) {
	if filepath.Base(os.Args[0]) == "wirekv-bench" {
		main()
	}
	servertest.Main(m)
}

// The programs start each other, so these tests run the real ones. They judge
// whether everything works, and never a figure.
func TestPrograms(t *testing.T) {
	testenv.Program(t, "memcached")
	dir := servertest.Dir(t, "")
	servertest.Must(t, os.Chmod(dir, 0o755))
	program := filepath.Join(dir, "wirekv-bench")
	self, err := os.ReadFile("/proc/self/exe")
	servertest.Must(t, err)
	servertest.Install(t, program, self)
	bench := func(t *testing.T, as *syscall.Credential, args ...string) string {
		cmd := exec.Command(program, append(args, "--wirekv", servertest.Binary(t))...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: as}
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%v:\n%s", err, out)
		}
		return string(out)
	}
	demo := func(t *testing.T, as *syscall.Credential, wants ...string) {
		out := bench(t, as, "demo", "-d", "100ms")
		for _, want := range append(wants, " 0 misses", " 0 wrong", "times as many requests as memcached") {
			if !strings.Contains(out, want) {
				t.Errorf("no %q in\n%s", want, out)
			}
		}
	}

	t.Run("demo", func(t *testing.T) {
		rigtest.Site(t, rig.Veth)
		demo(t, nil, "wirekv on AF_XDP")
	})
	t.Run("demo without root", func(t *testing.T) {
		var as *syscall.Credential
		if os.Geteuid() == 0 {
			as = &syscall.Credential{Uid: 65534, Gid: 65534}
		}
		demo(t, as, "Without root", "wirekv on UDP sockets")
	})
	t.Run("experiments", func(t *testing.T) {
		rigtest.Site(t, rig.Veth)
		testenv.Program(t, "redis-server")
		path := filepath.Join(dir, "report.json")
		names := []string{"veth", "hot", "hot-program", "frames", "connections", "upgrade", "pmem", "edge", "redis", "redis-xdp", "redis-memory"}
		bench(t, nil, append([]string{"run", "--quick", "--rounds", "1", "--slice", "20ms", "--json", path}, names...)...)
		var report lab.Report
		if text, err := os.ReadFile(path); err != nil || json.Unmarshal(text, &report) != nil || len(report.Outcomes) != len(names) {
			t.Fatalf("%v: %s", err, text)
		}
		for _, o := range report.Outcomes {
			if len(o.Figures) == 0 {
				t.Errorf("%s measured nothing: %v", o.Name, o.NotRun)
			}
		}
	})
}
