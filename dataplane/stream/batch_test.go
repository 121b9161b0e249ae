package stream

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/internal/sys/uring"
)

// together has the clients' requests arrive while the worker is held up, so that they make one round.
func (f *fixture) together(holder *client, send func()) {
	holder.send("block\n")
	<-f.gate.blocked
	send()
	f.gate.goAhead <- struct{}{}
}

func withAndWithoutRing(t *testing.T, test func(*testing.T)) {
	t.Run("io_uring", test)
	t.Run("forbidden", func(t *testing.T) {
		openRing = func(int) (*uring.Ring, error) { return nil, os.ErrPermission }
		t.Cleanup(func() { openRing = uring.New })
		test(t)
	})
}

func (f *fixture) restingClients(transport string, n int) (holder *client, clients []*client) {
	for range n + 1 {
		c := f.dial(transport)
		c.ask("count\n", "1\n")
		clients = append(clients, c)
	}
	return clients[0], clients[1:]
}

func TestConnectionsThatAreReadyTogetherGetTheirOwnReplies(t *testing.T) {
	withAndWithoutRing(t, func(t *testing.T) {
		for _, turn := range []int{1 << 10, 0} {
			f := start(t, Config{TurnBytes: turn})
			holder, clients := f.restingClients("unix", batchSize+6)
			rng := rand.New(rand.NewPCG(1, 2))
			read, written := 6*(len(clients)+1), 2*(len(clients)+1)
			for range 60 {
				replies := make([]string, 1+rng.IntN(len(clients)))
				slot := min(slotsBytes/min(len(replies), batchSize), f.cfg.TurnBytes, tightStep)
				f.together(holder, func() {
					for i := range replies {
						var request string
						switch rng.IntN(4) {
						case 0: // fills its slot, give or take a byte
							request, replies[i] = put(slot - len(fmt.Sprintln("put", slot-9)) + rng.IntN(3) - 1)
						case 1:
							request, replies[i] = put(rng.IntN(1 << rng.IntN(16)))
						default: // some are more than the socket takes
							n := rng.IntN(1 << rng.IntN(20))
							request, replies[i] = fmt.Sprintln("get", n), string(pattern(n))
						}
						clients[i].send(request)
						read, written = read+len(request), written+len(replies[i])
					}
				})
				read += len("block\n")
				for i, reply := range replies {
					clients[i].expect(reply)
				}
			}
			f.await("the count of bytes", func(s Stats) bool {
				return s.BytesRead == uint64(read) && s.BytesWritten == uint64(written) && s.Buffered == 0
			})
		}
	})
}

func TestABatchOutlivesClientsThatHaveGone(t *testing.T) {
	withAndWithoutRing(t, func(t *testing.T) {
		f := start(t, Config{})
		holder, clients := f.restingClients("unix", 24)
		f.together(holder, func() {
			for i, c := range clients {
				if i%2 == 0 {
					must(t, c.Conn.(*net.UnixConn).CloseRead()) // epoll does not tell, but a send fails
				}
				c.send("count\n")
			}
		})
		for i := 1; i < len(clients); i += 2 {
			clients[i].expect("2\n")
		}
		f.await("their end", func(s Stats) bool { return int(s.Open) == 1+len(clients)/2 })
	})
}

func TestTheRepliesOfABatchWaitAtTheBarrier(t *testing.T) {
	barrier := new(dataplane.Barrier)
	f := start(t, Config{Barrier: barrier})
	holder, clients := f.restingClients("unix", 2*leastRing)
	ticket := barrier.Raise()
	f.together(holder, func() {
		for _, c := range clients {
			c.send("count\n")
		}
	})
	for _, c := range clients {
		must(t, c.SetReadDeadline(time.Now().Add(20*time.Millisecond)))
		if n, err := io.ReadFull(c, make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("%d bytes passed the barrier: %v", n, err)
		}
		must(t, c.SetReadDeadline(time.Now().Add(time.Minute)))
	}
	barrier.Lower(ticket)
	for _, c := range clients {
		c.expect("2\n")
	}
}
