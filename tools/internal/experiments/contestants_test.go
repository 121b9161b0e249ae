package experiments

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/wirekv/wirekv/tools/internal/lab"
)

func resolve(host string) (netip.Addr, error) {
	if host != "cache" {
		return netip.Addr{}, errors.New("no such host")
	}
	return netip.MustParseAddr("127.0.0.2"), nil
}

func TestParseNamed(t *testing.T) {
	for text, want := range map[string]string{
		"udp://127.0.0.1:1":            "127.0.0.1:1 (UDP) 127.0.0.1:1",
		"-t=4, a://b=REDIS://cache:99": "-t=4, a://b (RESP, TCP) 127.0.0.2:99",
		"two\n lines=tcp://[::1]:2":    "two lines (TCP) [::1]:2",
		"127.0.0.1:1":                  "want [NAME=]SCHEME",
		"http://127.0.0.1:1":           "unknown scheme",
		"udp://127.0.0.1":              "missing port",
		"udp://127.0.0.1:65536":        "1 to 65535",
		"udp://other:1":                "no such host",
		"udp://0.0.0.0:1":              "not the address of one host",
	} {
		n, err := ParseNamed(text, resolve)
		got := n.Label() + " " + n.Addr.String()
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q gives %q, want %q", text, got, want)
		}
	}
}

func FuzzParseNamed(f *testing.F) {
	f.Add("a=udp://[::1]:1")
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := ParseNamed(text, resolve); err == nil && (n.Name == "" || n.Name != lab.Printable(n.Name) || n.Addr.Port() == 0) {
			t.Errorf("%+v", n)
		}
	})
}

func TestTheManualHasEveryExperiment(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/benchmarking.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range catalogue {
		if !strings.Contains(string(manual), "`"+e.name+"`") {
			t.Errorf("docs/benchmarking.md lacks %s", e.name)
		}
	}
}
