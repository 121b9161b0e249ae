package stream

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"
)

// peak watches what the connections hold until the function that it returns is called.
func (f *fixture) peak() func() int64 {
	stop, most := make(chan struct{}), make(chan int64)
	go func() {
		for n := int64(0); ; n = max(n, f.Stats().Buffered) {
			select {
			case <-stop:
				most <- n
				return
			case <-time.After(200 * time.Microsecond):
			}
		}
	}()
	return func() int64 { close(stop); return <-most }
}

func (f *fixture) awaitWaiters(n int) {
	f.t.Helper()
	f.await(fmt.Sprint(n, " waiters"), func(Stats) bool {
		f.admission.mu.Lock()
		defer f.admission.mu.Unlock()
		return len(f.admission.queue) >= n
	})
}

func TestBurstOfLargeCommandsIsPacedNotRefused(t *testing.T) {
	const limit, size, clients = 8 << 20, 1000000, 90
	for _, verb := range []string{"put", "upload", "fetch"} {
		t.Run(verb, func(t *testing.T) {
			f := start(t, Config{Workers: 4, BufferLimit: limit, StallTimeout: time.Hour})
			request, reply := withValue(verb, size)
			if verb == "fetch" {
				request, reply = fmt.Sprintln(verb, size), string(pattern(size))
			}
			peak := f.peak()
			var all sync.WaitGroup
			for i := range clients {
				c := f.dial(transports[i%len(transports)])
				all.Go(func() { c.ask(request+request, reply+reply) })
			}
			all.Wait()
			if most := peak(); most > limit {
				t.Errorf("%d bytes were held, with a limit of %d", most, limit)
			}
			f.await("the buffers", func(s Stats) bool { return s.Buffered == 0 && f.admission.budget.Used() == 0 })
			if s := f.Stats(); s.Shed != 0 || s.Open != clients {
				t.Errorf("want every connection open, got %+v", s)
			}
		})
	}
}

func TestCommandsLargerThanTheLimitGoOneAtATime(t *testing.T) {
	f := start(t, Config{BufferLimit: 1 << 20, StallTimeout: time.Hour})
	request, reply := withValue("upload", 8000000)
	first, second := f.dial("unix"), f.dial("unix")
	first.send(request[:4000000])
	var sender sync.WaitGroup
	sender.Go(func() { second.ask(request, reply) })
	f.awaitWaiters(1)
	f.succeed(Config{BufferLimit: 1 << 20, StallTimeout: time.Hour})
	f.awaitWaiters(1)
	first.ask(request[4000000:], reply)
	sender.Wait()
}

func TestStalledClientsKeepOutNoSmallerRequest(t *testing.T) {
	f := start(t, Config{BufferLimit: 16 << 20, StallTimeout: time.Hour})
	for range 20 {
		f.dial("unix").send("fetch 3000000\n")
	}
	f.awaitWaiters(18)
	c := f.dial("unix")
	c.ask(withValue("upload", 500000))
	c.ask("fetch 500000\ncount\n", string(pattern(500000))+"1\n")
}

func TestReplyThatTheSocketTakesDoesNotWait(t *testing.T) {
	f := start(t, Config{BufferLimit: 2 << 20, StallTimeout: time.Hour})
	for range 20 {
		f.dial("unix").send(strings.Repeat("fetch 100000\n", 10))
	}
	f.awaitWaiters(5)
	f.dial("unix").ask("fetch 100000\n", string(pattern(100000)))
}

func TestStalledClientsMakeWay(t *testing.T) {
	request, reply := withValue("upload", 1000000)
	for _, stalling := range []string{request[:100000], "fetch 1000000\n"} {
		f := start(t, Config{Workers: 2, BufferLimit: 8 << 20, StallTimeout: 500 * time.Millisecond})
		typist := f.dial("tcp")
		typist.send("cou")
		const stallers = 60
		for range stallers {
			f.dial("unix").send(stalling)
		}
		f.awaitWaiters(stallers - 10)
		f.dial("tcp").ask(request, reply)
		if shed := f.Stats().Shed; shed == 0 || shed > stallers/2 {
			t.Errorf("a newcomer waited until %d of %d had been closed", shed, stallers)
		}
		typist.ask("nt\n", "1\n")
	}
}

func TestSlowReaderIsNotTakenForStalled(t *testing.T) {
	f := start(t, Config{BufferLimit: 1 << 20, StallTimeout: time.Second})
	slow, waiter := f.dial("unix"), f.dial("unix")
	slow.send("fetch 2000000\n")
	f.await("the reply", func(s Stats) bool { return s.Buffered > 1<<20 })
	waiter.send("fetch 2000000\n")
	f.awaitWaiters(1)
	const sips, sip = 20, 16 << 10
	for range sips {
		_, err := io.CopyN(io.Discard, slow.r, sip)
		must(t, err)
		time.Sleep(100 * time.Millisecond)
	}
	slow.expect(string(pattern(2000000)[sips*sip:]))
	waiter.expect(string(pattern(2000000)))
}

func TestStreamedCommandIsReadAheadWithinTheLimit(t *testing.T) {
	f := start(t, Config{BufferLimit: 4 << 20, StallTimeout: time.Second})
	text := strings.Repeat("0123456789", 300000)
	var all sync.WaitGroup
	for range 4 {
		c := f.dial("unix")
		all.Go(func() { c.ask(fmt.Sprintf("echo %d\n%s", len(text), text), text) })
	}
	all.Wait()

	if _, err := fmt.Fprintf(f.dial("unix"), "echo %d\n%s%s", 2*len(text), text, text); err == nil || f.Stats().Shed != 1 {
		t.Errorf("a client that can never finish was not closed: %v", err)
	}
}

func TestSmallBufferDoesNotKeepTheOverdraft(t *testing.T) {
	f := start(t, Config{BufferLimit: 3 * smallBuffer, StallTimeout: time.Hour})
	request, reply := withValue("upload", smallBuffer-len("upload 16384\n"))
	idler := f.dial("unix")
	for i := range 2 {
		idler.send(request[20*i:][:20])
		f.await("the piece", func(s Stats) bool { return s.BytesRead == uint64(20*i+20) })
	}
	f.dial("unix").ask(withValue("upload", 100000))
	idler.ask(request[40:], reply)
}
