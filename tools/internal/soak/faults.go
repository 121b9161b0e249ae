package soak

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"syscall"
	"time"
)

// A fault is something that is done to the server or its network, and undone.
type fault struct {
	name   string
	inject func(*soak, context.Context, *rand.Rand) error
}

var (
	packetLoss = fault{"packet loss", (*soak).losePackets}
	linkFlap   = fault{"link flap", (*soak).flapLink}
	overload   = fault{"overload", (*soak).overload}
	resize     = fault{"resize", (*soak).resize}
	restart    = fault{"live restart", (*soak).restart}
	kill       = fault{"kill", (*soak).kill}
	killMidway = fault{"kill in a live restart", (*soak).killMidway}
	shutdown   = fault{"shutdown", (*soak).shutdown}

	networkFaults = []fault{packetLoss, linkFlap}
)

// linger waits for between half a beat and a whole one.
func (s *soak) linger(ctx context.Context, random *rand.Rand) {
	sleep(ctx, s.beat/2+time.Duration(random.Int64N(int64(s.beat/2))))
}

func (s *soak) losePackets(ctx context.Context, random *rand.Rand) error {
	if err := s.sieve.drop(0.05 + 0.25*random.Float64()); err != nil {
		return err
	}
	before := [2]uint64{s.sieve.dropped(droppedRequests), s.sieve.dropped(droppedReplies)}
	s.linger(ctx, random)
	for range 100 { // a short beat may pass without a packet
		if s.sieve.dropped(droppedRequests) == before[0] || s.sieve.dropped(droppedReplies) == before[1] {
			sleep(ctx, 10*time.Millisecond)
		}
	}
	return s.sieve.drop(0)
}

func (s *soak) flapLink(ctx context.Context, random *rand.Rand) error {
	end := s.pair.Server
	if random.IntN(2) == 0 {
		end = s.pair.Client
	}
	if err := end.SetUp(false); err != nil {
		return err
	}
	sleep(ctx, time.Duration(random.Int64N(int64(s.beat/2))))
	return errors.Join(end.SetUp(true), s.pair.Server.AwaitCarrier(), s.pair.Client.AwaitCarrier())
}

func (s *soak) resize(_ context.Context, random *rand.Rand) error {
	_, err := s.server.Ask("CONFIG", "SET", "maxmemory", fmt.Sprint(memoryMB-1+random.IntN(3), "mb"))
	return err
}

func (s *soak) restart(ctx context.Context, _ *rand.Rand) error {
	before := s.counters.last["restarts"]
	if err := s.server.Signal(syscall.SIGUSR2); err != nil {
		return err
	}
	defer s.counters.restarted()
	return s.await(ctx, "the live restart", func(stats map[string]float64) bool { return stats["restarts"] > before })
}

func (s *soak) kill(ctx context.Context, _ *rand.Rand) error {
	return s.replace(ctx, func() error { return nil })
}

func (s *soak) killMidway(ctx context.Context, random *rand.Rand) error {
	if err := s.server.Signal(syscall.SIGUSR2); err != nil {
		return err
	}
	sleep(ctx, time.Duration(random.Int64N(int64(60*time.Millisecond))))
	return s.kill(ctx, random)
}

func (s *soak) shutdown(ctx context.Context, _ *rand.Rand) error {
	return s.replace(ctx, func() error { return s.server.ShutDown(patience) })
}

// replace kills what stop leaves of the server, and starts another on its files.
func (s *soak) replace(ctx context.Context, stop func() error) error {
	if s.server.Exited() {
		return errors.New("the server has ended by itself")
	}
	s.lives.Add(1)
	if err := stop(); err != nil {
		return err
	}
	s.server.Kill()
	s.counters.last = nil
	if err := s.server.Start(ctx); err != nil {
		return err
	}
	s.lives.Add(1)
	return nil
}

// await asks for the server's statistics until they satisfy done.
func (s *soak) await(ctx context.Context, what string, done func(map[string]float64) bool) error {
	for start := time.Now(); ctx.Err() == nil; sleep(ctx, 10*time.Millisecond) {
		stats, err := s.server.Stats()
		if err == nil && done(stats) {
			return nil
		}
		if time.Since(start) > patience || s.server.Exited() {
			return errors.Join(fmt.Errorf("waited in vain for %s", what), err)
		}
	}
	return ctx.Err()
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
