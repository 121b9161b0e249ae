package soak

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/wirekv/wirekv/tools/internal/rig"
)

// A stage deals its faults in rounds, each once a round, for a share of the run.
type stage struct {
	name    string
	until   float64
	faults  []fault
	weighed bool // the process id stays, so a leak would add up
}

var stages = []stage{
	{"crashes", 0.40, []fault{kill, kill, killMidway, shutdown, restart, overload, resize}, false},
	{"restarts", 0.55, []fault{restart, restart, overload}, true},
	{"steady", 1, []fault{overload, resize}, true},
}

// floodEvery is the number of rounds from one flood to the next.
const floodEvery = 8

func (s *soak) runStages(ctx context.Context) error {
	if err := s.everyKey(put); err != nil {
		return err
	}
	for _, st := range stages {
		if err := s.runStage(ctx, st); err != nil {
			return err
		}
	}
	return s.look()
}

func (s *soak) runStage(ctx context.Context, st stage) error {
	start, end := time.Now(), s.started.Add(time.Duration(st.until*float64(s.Duration)))
	var samples []rig.Footprint
	for {
		sample, err := s.rest(ctx)
		if err != nil {
			return err
		}
		if samples = append(samples, sample); len(samples) > 1 && time.Now().After(end) {
			break
		}
		s.startClients(ctx)
		round := func() error { return s.runRound(ctx, st) }
		if s.rounds++; s.rounds%floodEvery == 2 {
			err = s.flood(ctx, round)
		} else {
			err = round()
		}
		if err != nil {
			return err
		}
	}
	if st.weighed {
		for _, g := range gauges {
			s.trends = append(s.trends, g.trend(st.name, samples, time.Since(start)))
		}
	}
	return s.everyKey(get)
}

// runRound deals the stage's faults and the network's, in a random order. A
// quarter of the former strike during one of the latter.
func (s *soak) runRound(ctx context.Context, st stage) error {
	for _, i := range s.random.Perm(len(st.faults) + len(networkFaults)) {
		s.linger(ctx, s.random)
		if err := cmp.Or(ctx.Err(), s.look()); err != nil {
			return err
		}
		s.progress(st.name)
		together := []fault{slices.Concat(st.faults, networkFaults)[i]}
		if i < len(st.faults) && s.rounds > len(stages) && s.random.IntN(4) == 0 {
			together = append(together, networkFaults[s.random.IntN(len(networkFaults))])
		}
		var striking sync.WaitGroup
		for _, f := range together {
			s.injected[f.name]++
			s.recent = append(s.recent[max(len(s.recent)-5, 0):], fmt.Sprint(f.name, " at ", time.Since(s.started).Round(time.Millisecond)))
			random := s.fork()
			striking.Go(func() { s.fail(f.inject(s, ctx, random)) })
		}
		striking.Wait()
	}
	return ctx.Err()
}

// look adds the server's counters to the totals.
func (s *soak) look() error {
	if err := s.await(context.Background(), "statistics", func(stats map[string]float64) bool {
		s.counters.add(stats)
		return true
	}); err != nil {
		return err
	}
	return s.counters.alarm()
}
