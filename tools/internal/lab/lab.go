// Package lab runs named experiments and gathers what they measure into one
// report. It holds the method that they share, and none of their subjects.
package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

// An Experiment measures some figures.
type Experiment struct {
	Name, Title string
	Run         func(*Session) error
}

// Settings apply to all experiments of a run.
type Settings struct {
	// Rounds is how often each contestant is measured, and Slice for how long.
	Rounds int           `json:"rounds"`
	Slice  time.Duration `json:"slice_ns"`
	// Quick shrinks the data sets. That shows whether an experiment works, but
	// its figures are not those that the targets speak of.
	Quick bool `json:"quick"`

	Traces     string `json:"-"` // a folder of cache traces
	ProfileDir string `json:"-"` // where to write CPU profiles
}

// A Session is one run of one experiment.
type Session struct {
	context.Context
	Settings
	progress io.Writer
	outcome  *Outcome
	cleanups []func()
}

// Select returns the named experiments, or all for no names.
func Select(all []Experiment, names []string) ([]Experiment, error) {
	if len(names) == 0 {
		return all, nil
	}
	var known []string
	for _, e := range all {
		known = append(known, e.Name)
	}
	var chosen []Experiment
	for _, name := range names {
		i := slices.Index(known, name)
		if i < 0 {
			return nil, fmt.Errorf("unknown experiment %q; there are %s", name, strings.Join(known, ", "))
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}

// Run runs the experiments in turn. One that fails does not stop the others.
func Run(ctx context.Context, experiments []Experiment, settings Settings, progress io.Writer) *Report {
	report := &Report{Started: time.Now().UTC(), Machine: describeMachine(), Settings: settings}
	for i, e := range experiments {
		if ctx.Err() != nil {
			break
		}
		fmt.Fprintf(progress, "[%d/%d] %s: %s\n", i+1, len(experiments), e.Name, e.Title)
		s := &Session{Context: ctx, Settings: settings, progress: progress, outcome: &Outcome{Name: e.Name, Title: e.Title}}
		start := time.Now()
		err := s.Scope(func() error { return e.Run(s) })
		s.outcome.Seconds = time.Since(start).Seconds()
		if reason := notRun(""); errors.As(err, &reason) {
			s.Omit("%s", string(reason))
		} else if err != nil {
			s.outcome.Error = err.Error()
			s.Logf("failed: %v", err)
		}
		report.Outcomes = append(report.Outcomes, *s.outcome)
	}
	return report
}

type notRun string

func (n notRun) Error() string { return string(n) }

// NotRun returns the error of an experiment that this machine cannot run.
func NotRun(format string, args ...any) error { return notRun(fmt.Sprintf(format, args...)) }

// Omit records why a part of the experiment was not run.
func (s *Session) Omit(format string, args ...any) {
	s.outcome.NotRun = append(s.outcome.NotRun, fmt.Sprintf(format, args...))
	s.Logf("not run: "+format, args...)
}

// Logf tells the user what is going on.
func (s *Session) Logf(format string, args ...any) {
	fmt.Fprintf(s.progress, "      "+format+"\n", args...)
}

// Defer runs f when the innermost Scope, or else the experiment, ends.
func (s *Session) Defer(f func()) { s.cleanups = append(s.cleanups, f) }

// Scope runs f, and then what f deferred, in reverse order.
func (s *Session) Scope(f func() error) error {
	outer := s.cleanups
	s.cleanups = nil
	defer func() {
		for _, cleanup := range slices.Backward(s.cleanups) {
			cleanup()
		}
		s.cleanups = outer
	}()
	return f()
}

// Record adds a figure to the report.
func (s *Session) Record(name string, unit Unit, samples Samples, target ...Target) {
	f := Figure{Name: name, Unit: unit, Median: samples.Median(), Min: slices.Min(samples), Max: slices.Max(samples), Samples: samples}
	if len(target) > 0 {
		f.Target = &target[0]
		f.Met = new(f.Target.metBy(f))
	}
	s.outcome.Figures = append(s.outcome.Figures, f)
	s.Logf("%s: %s", name, unit.format(f.Median))
}

// Alternate measures n contestants in turn for all rounds, after a round that
// only warms them up, and returns the results by contestant and round. A
// machine's speed drifts, so only results of the same round compare. Every
// other round runs backwards, which cancels a steady drift.
func Alternate[T any](s *Session, n int, measure func(contestant int) (T, error)) ([][]T, error) {
	results := make([][]T, n)
	for round := range 1 + s.Rounds {
		for turn := range n {
			if round%2 == 0 {
				turn = n - 1 - turn
			}
			result, err := measure(turn)
			if s.Err() != nil {
				return nil, s.Err()
			}
			if err != nil {
				return nil, err
			}
			if round > 0 {
				results[turn] = append(results[turn], result)
			}
		}
	}
	return results, nil
}
