package stream

import (
	"github.com/wirekv/wirekv/internal/sys/uring"
)

// Where io_uring is allowed, a batch takes one system call for its reads and one for its writes.
// None of them waits. What fails or falls short is left to the usual calls, which meet the cause again.

const (
	// slotsBytes is shared among the connections that are read together.
	slotsBytes = 64 << 10
	// leastRing is the number of calls from which the ring is the cheaper.
	leastRing = 4
)

// A socketRing belongs to the thread that made it.
type socketRing struct {
	*uring.Ring
	slots []byte
}

// openRing is a variable so that tests can forbid io_uring.
var openRing = uring.New

// startRing reports whether there is a ring to close.
func (t *sockets) startRing() bool {
	ring, err := openRing(batchSize)
	if err != nil {
		t.w.s.noRing.Do(func() {
			t.w.s.cfg.Logger.Info("io_uring is not available, so each read and write of a connection takes a system call", "err", err)
		})
		t.ring = nil
		return false
	}
	t.ring = &socketRing{ring, make([]byte, slotsBytes)}
	return true
}

// run makes the n calls that are queued, and returns the bytes that each has moved, by its tag.
func (r *socketRing) run(n int) (moved [batchSize]int32) {
	r.Finish(n, func(tag uint64, result int) { moved[tag] = int32(max(result, 0)) })
	return moved
}

// gatherAll adds to an empty batch what up to batchSize connections have received.
func (t *sockets) gatherAll(conns []*conn) {
	w, r := t.w, t.ring
	if r == nil || len(conns) < leastRing {
		for _, c := range conns {
			t.gather(c, nil)
		}
		return
	}
	// No slot is longer than a turn, whether or not memory turns tight meanwhile.
	size := min(slotsBytes/len(conns), w.s.cfg.TurnBytes, tightStep)
	for i, c := range conns {
		r.Recv(c.fd, r.slots[i*size:][:size], uint64(i))
	}
	moved := r.run(len(conns))
	for i, c := range conns {
		n := int(moved[i])
		w.received += n
		if in := r.slots[i*size:][:n:n]; n == 0 || n == size {
			t.gather(c, in)
		} else {
			w.arrive(c, in)
		}
	}
}

func (t *sockets) sendAll(fed []arrival) {
	r, n := t.ring, 0
	if r == nil || len(fed) < leastRing {
		return
	}
	for i := range fed {
		if a := &fed[i]; len(a.reply) > 0 {
			r.Send(a.c.fd, a.reply, uint64(i))
			n++
		}
	}
	moved := r.run(n)
	for i := range fed {
		t.w.sent += int(moved[i])
		fed[i].reply = fed[i].reply[moved[i]:]
	}
}
