package stream

import (
	"strings"
	"sync"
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
		if held := f.Stats().Buffered; held > limit+1<<20 {
			t.Fatalf("%d bytes held, want at most the limit and the reply in hand", held)
		}
	}
	f.await("the excess to be closed", func(s Stats) bool { return s.Shed == 32 && s.Buffered == limit })
	good.ask("get 1000000\n", string(pattern(1000000)))
}

func TestBurstOfLargeCommandsIsPacedNotRefused(t *testing.T) {
	f := start(t, Config{BufferLimit: 128 << 20, StallTimeout: time.Hour})
	request, reply := put(1000000)
	var clients sync.WaitGroup
	for i := range 200 {
		c := f.dial(transports[i%len(transports)])
		clients.Go(func() { c.ask(request, reply) })
	}
	clients.Wait()
	f.await("the buffers", func(s Stats) bool { return s.Buffered == 0 })
	if s := f.Stats(); s.Shed != 0 || s.Open != 200 {
		t.Errorf("want every connection open, got %+v", s)
	}
}

func TestStalledUploadsMakeWay(t *testing.T) {
	const limit = 32 << 20
	f := start(t, Config{BufferLimit: limit, StallTimeout: 500 * time.Millisecond})
	typist := f.dial("tcp")
	typist.send("cou")
	request, reply := put(1000000)
	for range 12 {
		f.dial("unix").send(request[:900000])
	}
	f.await("stalled clients to be closed", func(s Stats) bool { return s.Shed > 0 && s.Buffered <= limit/8 })
	f.dial("tcp").ask(request, reply)
	typist.ask("nt\n", "1\n")
}

func TestPoolGivesMemoryBack(t *testing.T) {
	var p pool
	var taken [][]byte
	for range 10 {
		mem, err := p.get(600000)
		must(t, err)
		taken = append(taken, mem)
	}
	for _, mem := range taken {
		p.put(mem)
	}
	if p.trim(); p.spare != poolKeep {
		t.Errorf("a busy pool keeps %d bytes, want %d", p.spare, poolKeep)
	}
	if p.trim(); p.spare != 0 {
		t.Errorf("an idle pool keeps %d bytes", p.spare)
	}
}
