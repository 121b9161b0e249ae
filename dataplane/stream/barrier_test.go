package stream

import (
	"errors"
	"io"
	"os"
	"testing"
	"time"

	"github.com/wirekv/wirekv/dataplane"
)

func TestRepliesWaitAtTheBarrier(t *testing.T) {
	barrier := new(dataplane.Barrier)
	f := start(t, Config{Barrier: barrier})
	for _, transport := range transports {
		for _, restart := range []bool{false, true} {
			c := f.dial(transport)
			ticket := barrier.Raise()
			_, err := io.WriteString(c.Conn, "count\ncount\nquit\n")
			must(t, err)
			f.await("a held reply", func(s Stats) bool { return s.Buffered > 0 })
			must(t, c.SetReadDeadline(time.Now().Add(20*time.Millisecond)))
			if n, err := c.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
				t.Fatalf("%s: %d bytes passed the barrier: %v", transport, n, err)
			}
			if restart {
				f.Stop()
			}
			barrier.Lower(ticket)
			if restart {
				must(t, f.Start(f.services))
			}
			must(t, c.SetReadDeadline(time.Now().Add(10*time.Second)))
			if got, err := io.ReadAll(c.Conn); string(got) != "1\n2\n" {
				t.Fatalf("%s: got %q: %v", transport, got, err)
			}
			c.Close()
			f.await("the end of the connection", func(s Stats) bool { return s.Open == 0 })
		}
	}
}
