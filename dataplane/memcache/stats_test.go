package memcache

import (
	"encoding/binary"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

func (c *client) expectStats(form, want string) {
	c.Helper()
	rows := c.stats(form)
	for _, row := range strings.Fields(want) {
		if name, value, _ := strings.Cut(row, "="); rows[name] != value {
			c.Errorf("stats %s: %s is %q, want %s", form, name, rows[name], value)
		}
	}
}

func TestStatsAreTrue(t *testing.T) {
	resets := 0
	r := newRig(t, Config{MaxValue: 1024, ResetStats: func() { resets++ }})
	c := r.connect()
	c.expect("stats items\r\n", replyEnd)
	c.say("set a 0 0 1\r\n1\r\nadd a 0 0 1\r\n1\r\nset b 0 0 1\r\n1\r\nget a b c\r\nme a\r\nset c 0 0 2000\r\n" + strings.Repeat("x", 2000) + "\r\n")
	r.sender().say("get a\r\n")
	c.expectStats("", `cmd_get=4 get_hits=3 get_misses=1 cmd_set=3 total_items=2 curr_items=2 cmd_meta=1
		store_too_large=1 limit_maxbytes=67108864 time=1800000000`)
	c.expectStats("items", "items:1:number=2")
	c.expectStats("slabs", "active_slabs=1 1:used_chunks=2 1:get_hits=3 1:cmd_set=3")
	c.expectStats("settings", "item_size_max=1024 evictions=on binding_protocol=auto-negotiate flush_enabled=yes")

	successor := newRig(t, Config{})
	c.say("verbosity 1\r\n")
	if err := successor.server.Restore(r.server.Save()); err != nil {
		t.Fatal(err)
	}
	successor.connect().expectStats("", "get_hits=3 cmd_set=3")
	successor.connect().expectStats("settings", "verbosity=1")

	c.expect("stats reset\r\nget c\r\n", "RESET\r\nEND\r\n")
	c.expectStats("", "cmd_get=1 get_hits=0 cmd_set=0 curr_items=2")
	if resets != 1 {
		t.Errorf("ResetStats was called %d times", resets)
	}
}

func TestRowsOfTheProcess(t *testing.T) {
	rows := func() []Stat {
		return []Stat{{"pid", 7}, {"on", true}, {"cpu", 1500 * time.Microsecond}, {"path", "a\r\nEND"}, {"none", ""}}
	}
	c := newRig(t, Config{Stats: rows, Settings: rows, Conns: rows}).connect()
	for _, form := range []string{"", "settings", "conns"} {
		c.expectStats(form, "pid=7 on=yes cpu=0.001500 none=NULL")
		if got := c.stats(form)["path"]; got != "a END" {
			t.Errorf("path is %q", got)
		}
	}
}

// memcached_exporter reports the server down if a row it reads is not a number.
func TestStatsSuitTheExporter(t *testing.T) {
	c := newRig(t, Config{}).connect()
	c.say("set a 0 0 1\r\n1\r\n")
	for _, form := range []string{"", "items", "slabs"} {
		for name, value := range c.stats(form) {
			if _, err := strconv.ParseFloat(value, 64); err != nil && name != "version" {
				t.Errorf("stats %s: %s is %q", form, name, value)
			}
		}
	}
	for name, pattern := range map[string]string{
		"version": `^[1-9]\d*\.\d+\.\d+$`, "rusage_user": `^\d+\.\d{6}$`, "rusage_system": `^\d+\.\d{6}$`,
	} {
		if got := c.stats("")[name]; !regexp.MustCompile(pattern).MatchString(got) {
			t.Errorf("%s is %q", name, got)
		}
	}
}

func TestBinaryStatsAreTheSameRows(t *testing.T) {
	r := newRig(t, Config{})
	want := r.connect().stats("settings")
	responses := packets(r.connect().say(packet(0x10, 0, "", "settings", "")))
	if len(responses) != len(want)+1 || len(responses[len(want)]) != headerSize {
		t.Fatalf("%d responses for %d rows and their end", len(responses), len(want))
	}
	for _, p := range responses[:len(want)] {
		n := headerSize + int(binary.BigEndian.Uint16([]byte(p[2:4])))
		if name, value := p[headerSize:n], p[n:]; want[name] != value {
			t.Errorf("%s is %q, and %q in text", name, value, want[name])
		}
	}
}
