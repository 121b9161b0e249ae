package dataplane

import (
	"testing"

	"github.com/wirekv/wirekv/bpf"
)

func TestIdleSinceNamesTheReason(t *testing.T) {
	for _, c := range []struct {
		want    string
		workers Stats
		program bpf.Counters
	}{
		{"", Stats{Requests: 1, Malformed: 9}, bpf.Counters{bpf.Redirected: 10, bpf.DropNotAllowed: 99}},
		{"", Stats{}, bpf.Counters{bpf.HitRESP: 1}},
		{"", Stats{}, bpf.Counters{bpf.Redirected: 1}},
		{"no_requests", Stats{}, bpf.Counters{bpf.PassNotUDP: 2, bpf.PassIPOptions: 4}},
		{"pass_not_udp", Stats{}, bpf.Counters{bpf.PassNotUDP: 99, bpf.PassIPOptions: 1}},
		{"pass_other_service", Stats{}, bpf.Counters{bpf.PassNotUDP: 99, bpf.PassOtherService: 1}},
		{"drop_not_allowed", Stats{}, bpf.Counters{bpf.PassOtherService: 99, bpf.DropNotAllowed: 2, bpf.PassOtherMAC: 1}},
		{"malformed", Stats{Malformed: 5}, bpf.Counters{bpf.Redirected: 5}},
		{"unsent", Stats{Requests: 5, Replies: 5, Unsent: 5}, bpf.Counters{bpf.Redirected: 5}},
	} {
		// What happened before the earlier reading has no say.
		earlier := XDPStats{Stats: Stats{Requests: 1000, Replies: 1000, BadChecksum: 1000}, Program: bpf.Counters{bpf.HitRESP: 1000, bpf.DropBadSource: 1000}}
		now := earlier
		now.add(c.workers)
		for reason, n := range c.program {
			now.Program[reason] += n
		}
		switch got := now.IdleSince(&earlier); {
		case got == nil && c.want == "":
		case got == nil || got.Reason != c.want || got.Advice == "":
			t.Errorf("%+v and %v: got %+v, want %q", c.workers, c.program, got, c.want)
		}
	}
}
