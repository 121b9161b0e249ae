package soak

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"
)

const (
	byEviction  = "eviction or flush_all"
	ballastSize = 30 << 10
)

// flood runs f while ballast overfills the cache. Meanwhile, and only then, any
// key may go missing, though none may come back. A flush makes room again.
func (s *soak) flood(ctx context.Context, f func() error) error {
	keys := s.keys.all()
	losses := make([]*write, len(keys))
	for i, k := range keys {
		losses[i] = &write{by: byEviction, repeats: true}
		k.propose(losses[i])
	}

	before := s.counters.total["evictions"]
	var enough atomic.Bool
	poured := make(chan struct{})
	go func() {
		defer close(poured)
		s.fail(s.pour(ctx, &enough))
	}()
	err := f()
	if err == nil {
		err = s.await(ctx, "evictions", func(stats map[string]float64) bool {
			s.counters.add(stats)
			return s.counters.total["evictions"] > before
		})
	}
	enough.Store(true)
	if <-poured; err != nil {
		return err
	}
	if err := s.everyKey(get); err != nil {
		return err
	}

	calls := make([]moment, len(keys))
	for i, k := range keys {
		calls[i] = k.begin()
	}
	if err := s.server.Tune("flush_all"); err != nil {
		return err
	}
	for i, k := range keys {
		k.acknowledge(calls[i], losses[i])
		k.end(calls[i])
	}
	s.injected["flood and flush"]++
	return errors.Join(s.everyKey(get), s.everyKey(put))
}

// pour writes as much as flash holds as fast as it can, and then trickles.
func (s *soak) pour(ctx context.Context, enough *atomic.Bool) error {
	c, r := s.newClient(nil), route{overTCP, inText}
	defer c.close()
	value := noise("ballast", ballastSize)
	for n := 0; !enough.Load() && ctx.Err() == nil; {
		err := c.exchange(r, fmt.Appendf(nil, "set ballast:%d 0 0 %d\r\n%s\r\n", n, len(value), value), func(in []byte) error {
			if !bytes.HasSuffix(in, []byte("\n")) {
				return io.ErrUnexpectedEOF
			}
			if string(in) != "STORED\r\n" {
				return unexpected(in)
			}
			return nil
		})
		if err == nil {
			n++
		} else if !errors.Is(err, errUnanswered) {
			return fmt.Errorf("ballast: %w", err)
		}
		if err != nil || n*ballastSize > flashMB<<20 {
			sleep(ctx, 10*time.Millisecond)
		}
	}
	return nil
}
