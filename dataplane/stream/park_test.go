package stream

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A gate lets as many parked commands through as it has tickets.
type gate struct {
	mu      sync.Mutex
	tickets int
	waiting map[*toyTalk]bool

	// For lend and block.
	blocked chan struct{}
	goAhead chan struct{}
	sums    chan string
}

func (g *gate) pass(t *toyTalk) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.tickets == 0 {
		g.waiting[t] = true
		return false
	}
	g.tickets--
	delete(g.waiting, t)
	return true
}

func (g *gate) leave(t *toyTalk) {
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.waiting, t)
}

func (g *gate) admit(n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.tickets += n
	for t := range g.waiting {
		t.peer.Wake()
		t.peer.Wake()
	}
}

func (f *fixture) awaitParked(n int) {
	f.t.Helper()
	f.await(fmt.Sprint(n, " parked"), func(Stats) bool {
		f.gate.mu.Lock()
		defer f.gate.mu.Unlock()
		return len(f.gate.waiting) == n
	})
}

func cpuTime(t *testing.T) time.Duration {
	var ts unix.Timespec
	must(t, unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &ts))
	return time.Duration(ts.Nano())
}

func TestParkedCommandKeepsItsPlace(t *testing.T) {
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) {
			f := start(t, Config{})
			c := f.dial(transport)
			c.ask("count\npark\ncount\n", "1\n")
			f.awaitParked(1)
			c.send("count\n")
			f.dial(transport).ask("count\n", "1\n")
			f.gate.admit(1)
			c.expect("through\n2\n3\n")
		})
	}
}

func TestOnlyADelayOutlastsAHalfClose(t *testing.T) {
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) {
			f := start(t, Config{IdleTimeout: 400 * time.Millisecond})
			delayed, parked := f.dial(transport), f.dial(transport)
			delayed.send("delay\n")
			parked.send("park\n")
			f.awaitParked(2)
			delayed.send("count\n")
			must(t, delayed.Conn.(interface{ CloseWrite() error }).CloseWrite())
			parked.send("count\n")
			parked.Close()
			f.awaitParked(1)

			before := cpuTime(t)
			time.Sleep(700 * time.Millisecond)
			if used := cpuTime(t) - before; used > 100*time.Millisecond {
				t.Errorf("waiting took %v of CPU time", used)
			}
			f.gate.admit(1)
			delayed.expect("through\n1\n")
			delayed.expectEOF()
		})
	}
}

func TestNoWakeIsLost(t *testing.T) {
	const clients, rounds = 4, 2000
	f := start(t, Config{Workers: 2})
	var all sync.WaitGroup
	for range clients {
		c := f.dial("unix")
		all.Go(func() {
			for i := 0; i < rounds && !t.Failed(); i++ {
				c.send("delay\n")
				f.gate.admit(1)
				c.expect("through\n")
			}
		})
	}
	all.Wait()
}

func TestParkedCommandRunsAgainAfterHandover(t *testing.T) {
	f := start(t, Config{})
	c := f.dial("tcp")
	c.ask("count\npark\ncount\n", "1\n")
	f.awaitParked(1)
	var late func()
	for state := range f.gate.waiting {
		late = state.peer.Wake
	}
	f.Stop()
	f.awaitParked(0)
	must(t, f.Start(f.services))
	f.awaitParked(1)
	f.succeed(Config{})
	late()
	f.awaitParked(1)
	f.gate.admit(1)
	c.expect("through\n2\n")
}

// Each delay that runs takes a ticket.
func TestCommandsOutliveTheirClient(t *testing.T) {
	const delays = 5000
	for _, transport := range append([]string{"greedy"}, transports...) {
		for _, first := range []string{"count\n", "stream 20000000\n"} {
			f := start(t, Config{TurnBytes: 1 << 10})
			c := f.dial(transport)
			c.send(first + "delay\n")
			_, err := c.r.ReadByte()
			must(t, err)
			c.send(strings.Repeat("delay\n", delays) + "park\ndelay\n")
			c.Close()
			f.awaitParked(1)
			if s := f.Stats(); s.Open != 1 {
				t.Errorf("%s: a delayed command has lost its connection: %+v", transport, s)
			}
			f.gate.admit(1 + delays)
			f.await("the end", func(s Stats) bool { return s.Open == 0 && s.Buffered == 0 })
			f.Stop()
			if f.gate.tickets != 0 {
				t.Errorf("%s, after %q: %d commands have not run", transport, first, f.gate.tickets)
			}
		}
	}
}
