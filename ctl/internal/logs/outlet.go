package logs

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"
)

const (
	// patience is how long a caller waits for its line to be written. After that
	// nobody waits, until the reader has caught up.
	patience = 50 * time.Millisecond
	backlog  = 1024 // lines
)

// An outlet writes from a goroutine of its own. While the reader keeps up, a line
// is written when Write returns, so a crash loses none.
type outlet struct {
	queue  chan line
	behind atomic.Bool
	lost   atomic.Uint64
}

type line struct {
	text    []byte
	written chan struct{}
}

// newOutlet calls reportLoss on the goroutine that writes to w.
func newOutlet(w io.Writer, reportLoss func(lines uint64)) *outlet {
	o := &outlet{queue: make(chan line, backlog)}
	go func() {
		var reported uint64
		for l := range o.queue {
			if len(l.text) > 0 {
				_, _ = w.Write(l.text) // there is nowhere to complain
			}
			if len(o.queue) == 0 {
				if lost := o.lost.Load(); lost > reported {
					reportLoss(lost - reported)
					reported = lost
				}
				o.behind.Store(false)
			}
			close(l.written)
		}
	}()
	return o
}

func (o *outlet) Write(p []byte) (int, error) {
	l := line{bytes.Clone(p), make(chan struct{})}
	select {
	case o.queue <- l:
		if !o.behind.Load() {
			o.await(l)
		}
	default:
		o.lost.Add(1)
	}
	return len(p), nil
}

func (o *outlet) await(l line) {
	select {
	case <-l.written:
	case <-time.After(patience):
		o.behind.Store(true)
	}
}

func (o *outlet) flush() {
	l := line{written: make(chan struct{})}
	select {
	case o.queue <- l:
		o.await(l)
	default:
	}
}
