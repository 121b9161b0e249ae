package tcp

import (
	"bytes"
	"encoding/hex"
	"os"
	"strings"
	"testing"
	"time"
)

// goldenControl has another value in each field, so that no two can change places unseen.
func goldenControl() control {
	return control{
		Route: fuzzRoute(1), state: established, una: 1<<32 - 2, nxt: 1, end: 3, read: 1000, rcvNxt: 1003, edge: 41_000, windowSeq: 999,
		peerWindow: 50_000, maxPeer: 60_000, cwnd: 14_400, ssthresh: 70_000, srtt: 250, rttvar: 125, mss: 1440, scale: 3, peerScale: 7,
		window: baseRing, reserved: 64 << 10, sack: true, finQueued: true, closedFirst: true,
	}
}

func golden(t testing.TB) []byte {
	text, err := os.ReadFile("testdata/saved.hex")
	if err != nil {
		t.Fatal(err)
	}
	var saved []byte
	for line := range strings.Lines(string(text)) {
		digits, _, _ := strings.Cut(line, "#")
		b, err := hex.DecodeString(strings.Join(strings.Fields(digits), ""))
		if err != nil {
			t.Fatal(err)
		}
		saved = append(saved, b...)
	}
	return saved
}

func TestSavedFormat(t *testing.T) {
	e := New(Config{}, time.Minute)
	c, err := e.Restore(golden(t), 0)
	if err != nil {
		t.Fatal(err)
	}
	if c.control != goldenControl() || e.now-c.heard != 1500*time.Millisecond {
		t.Errorf("restored %s", describe(c))
	}
	if got := c.Save(nil); !bytes.Equal(got, golden(t)) {
		t.Errorf("saved %x", got)
	}
	sent, received := c.sent.appendTo(nil, c.una-c.origin, c.Unacknowledged()), scratch[:c.Read(scratch)]
	if string(sent) != "reply" || string(received) != "get" {
		t.Errorf("it holds %q and %q", sent, received)
	}
	want := [...]*bool{&c.sack, &c.dialled, &c.finQueued, &c.finReceived, &c.closedFirst, &c.released, &c.aborting}
	if got := c.switches(); [len(want)]*bool(got[:]) != want {
		t.Error("the switches have changed places")
	}
}

func TestRestoreRefusesDamage(t *testing.T) {
	saved, e := golden(t), New(Config{}, 0)
	for n := range len(saved) {
		if _, err := e.Restore(saved[:n], 0); err == nil {
			t.Errorf("took %d of %d bytes", n, len(saved))
		}
	}
	if _, err := e.Restore(append(saved, 0), 0); err == nil {
		t.Error("took a byte too many")
	}
	if _, err := e.Restore(saved, 0); err != nil {
		t.Fatal(err)
	}
	if _, err := e.Restore(saved, 0); err == nil {
		t.Error("took a flow twice")
	}

	for name, damage := range map[string]func(*control){
		"a segment beyond a frame": func(c *control) { c.mss = MaxFrame },
		"a window beyond 16 bits":  func(c *control) { c.scale, c.edge = 0, 100_000 },
		"no congestion window":     func(c *control) { c.cwnd = 0 },
		"unread after Close":       func(c *control) { c.released = true },
		"a FIN before the SYN": func(c *control) {
			c.state, c.dialled, c.finQueued, c.finReceived = synSent, true, false, true
			c.una, c.end, c.rcvNxt, c.edge = 0, 1, c.read+1, c.read
		},
	} {
		c := &Conn{e: e, control: goldenControl(), sent: make(ring, minRing), received: make(ring, minRing)}
		damage(&c.control)
		if _, err := New(Config{}, 0).Restore(c.Save(nil), 0); err == nil {
			t.Errorf("took %s", name)
		}
	}
}

// FuzzRestore uses whatever Restore accepts.
func FuzzRestore(f *testing.F) {
	f.Add(golden(f), randomProgram(0)[:300])
	for s := range closed + 1 {
		e := New(Config{}, 0)
		c := e.Dial(fuzzRoute(0))
		c.agree(7, offer{mss: 1000})
		if c.state = s; s >= established {
			c.una = c.nxt
		}
		if s == timeWait {
			c.finQueued, c.finReceived, c.end, c.rcvNxt = true, true, c.end-1, c.rcvNxt+1
		}
		f.Add(c.Save(nil), randomProgram(uint64(s))[:300])
	}
	f.Fuzz(func(t *testing.T, saved, program []byte) {
		z := &fuzzer{audited: newAudited(t, Config{Listen: true}, 0), program: program, foreign: true}
		c, err := z.Restore(saved, 0)
		if err != nil {
			return
		}
		z.own(c)
		z.audit(z.owned)
		z.run(c.Route)
	})
}
