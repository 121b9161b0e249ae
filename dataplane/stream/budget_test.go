package stream

import (
	"io"
	"strings"
	"testing"
	"time"
)

func TestClientThatNeverReadsHoldsOneReply(t *testing.T) {
	for _, transport := range transports {
		t.Run(transport, func(t *testing.T) {
			f := start(t, Config{})
			deaf := f.dial(transport)
			deaf.send(strings.Repeat("get 1000000\n", 1000))
			f.await("a backlog", func(Stats) bool {
				for _, c := range f.Conns() {
					if c.Writing && c.Idle > 100*time.Millisecond {
						return true
					}
				}
				return false
			})
			f.dial(transport).ask("count\n", "1\n")
			if s := f.Stats(); s.Buffered > 1<<20+smallBuffer || s.Shed != 0 {
				t.Errorf("want one reply held and nobody closed, got %+v", s)
			}
			deaf.expect(strings.Repeat(string(pattern(1000000)), 20))
			deaf.Close()
			f.await("the buffers", func(s Stats) bool { return s.Buffered == 0 })
		})
	}
}

func TestManyDeafClientsStayWithinTheLimit(t *testing.T) {
	const limit = 8 << 20
	f := start(t, Config{BufferLimit: limit, StallTimeout: time.Hour})
	good := f.dial("unix")
	for range 40 {
		f.dial("unix").send("get 1000000\n")
		good.ask("get 3\n", "\x03\x02\x01")
		if held := f.Stats().Buffered; held > limit+2<<20 {
			t.Fatalf("%d bytes held, want at most the limit, the overdraft and the reply in hand", held)
		}
	}
	f.await("the excess to be closed", func(s Stats) bool { return s.Shed == 31 && s.Buffered == limit+1<<20 })
	good.ask("get 1000000\n", string(pattern(1000000)))
}

func TestLargestHolderIsToldAndClosed(t *testing.T) {
	f := start(t, Config{Workers: 3})
	f.budget.SetLimit(10 << 20)
	large, small, last := f.dial("greedy"), f.dial("greedy-tls"), f.dial("greedy")
	large.ask("keep 6000000\n", "kept\n")
	small.ask("keep 3000000\n", "kept\n")
	last.ask("keep 2000000\n", "kept\n")
	large.expect("overrun\n")
	large.expectEOF()
	small.ask("count\n", "1\n")
	last.ask("count\n", "1\n")
	if used, shed := f.budget.Used(), f.Stats().Shed; used != 5000000 || shed != 1 {
		t.Errorf("%d bytes are held after %d were closed, want 5000000 and 1", used, shed)
	}

	f.budget.SetLimit(4 << 20)
	small.expect("overrun\n")
	last.ask("count\n", "2\n")
	last.Close()
	f.await("an empty budget", func(Stats) bool { return f.budget.Used() == 0 })
}

func TestClientThatIsStillWritingHearsOfItsOverrun(t *testing.T) {
	f := start(t, Config{})
	f.budget.SetLimit(4 << 20)
	request, _ := put(40 << 20)
	c := f.dial("greedy")
	c.ask(request, "overrun\n")
	c.expectEOF()

	// Its earlier replies come first, and whole.
	c = f.dial("greedy")
	c.send(strings.Repeat("get 100000\n", 200) + request)
	all, err := io.ReadAll(c.r)
	replies, told := strings.CutSuffix(string(all), "overrun\n")
	if err != nil || !told || replies == "" || replies != strings.Repeat(string(pattern(100000)), len(replies)/100000) {
		t.Errorf("got %d bytes that end in %q (%v)", len(all), all[max(len(all)-20, 0):], err)
	}
}

func TestWholePipelineIsWrittenBeforeAnyReplyIsRead(t *testing.T) {
	request, reply := put(100000)
	request, reply = strings.Repeat(request+"get 100000\n", 500), strings.Repeat(reply+string(pattern(100000)), 500)
	for _, transport := range []string{"greedy", "greedy-tls"} {
		f := start(t, Config{})
		c := f.dial(transport)
		c.send(request)
		must(t, c.Conn.(interface{ CloseWrite() error }).CloseWrite())
		if transport == "greedy" {
			f.succeed(Config{})
		}
		c.expect(reply)
		c.expectEOF()
		f.await("an empty budget", func(s Stats) bool { return f.budget.Used() == 0 && s.Buffered == 0 })
	}
}
