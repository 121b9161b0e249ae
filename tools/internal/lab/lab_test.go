package lab

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"math"
	"slices"
	"strings"
	"testing"
)

func run(ctx context.Context, rounds int, experiments ...Experiment) *Report {
	r := Plan(experiments, Settings{Rounds: rounds})
	r.Run(ctx, NewProgress(io.Discard), func() {})
	return r
}

func recording(name string, value float64) Experiment {
	return Experiment{Name: name, Run: func(s *Session) error {
		s.Record("figure", Count, Samples{value})
		return nil
	}}
}

func TestRatiosSurviveADriftingMachine(t *testing.T) {
	var order []int
	report := run(t.Context(), 3, Experiment{Run: func(s *Session) error {
		rates, err := Alternate(s, 2, func(i int) (float64, error) {
			speed := []float64{100, 1, 5, 2}[len(order)/2]
			order = append(order, i)
			return speed * float64(3-2*i), nil
		})
		s.Record("ratio", Times, Samples(rates[0]).Over(rates[1]))
		s.Record("rate", PerSecond, rates[1])
		return err
	}})

	if want := []int{1, 0, 0, 1, 1, 0, 0, 1}; !slices.Equal(order, want) {
		t.Errorf("order %v, want %v", order, want)
	}
	ratio, rate := report.Outcomes[0].Figures[0], report.Outcomes[0].Figures[1]
	if ratio.Min != 3 || ratio.Max != 3 || rate.Min != 1 || rate.Median != 2 || rate.Max != 5 {
		t.Errorf("%+v\n%+v", ratio, rate)
	}
}

func TestOneExperimentCannotSpoilTheReport(t *testing.T) {
	cleaned := 0
	failing := func(name string, fail func() error) Experiment {
		return Experiment{Name: name, Run: func(s *Session) error {
			s.Defer(func() { cleaned++ })
			return fail()
		}}
	}
	report := run(t.Context(), 1,
		failing("broken", func() error { return errors.New("no server") }),
		failing("buggy", func() error { panic("index") }),
		failing("absent", func() error { return NotRun("needs root") }),
		recording("infinite", math.Inf(1)),
		Experiment{Name: "undefined", Run: func(s *Session) error {
			s.Plot(Chart{Series: []Series{{Points: []Point{{Y: Samples{math.NaN()}}}}}})
			return nil
		}},
		recording("fine", 1))

	if err := report.Err(); cleaned != 3 || err == nil || !strings.HasSuffix(err.Error(), " broken, buggy") {
		t.Errorf("%d cleaned up; error: %v", cleaned, err)
	}
	if o := report.Outcomes; len(o[2].NotRun) != 1 || len(o[3].NotRun) != 1 || !o[4].Empty() || o[5].Empty() {
		t.Errorf("%+v", o)
	}
	if _, err := json.Marshal(report); err != nil {
		t.Error(err)
	}
}

func interruptedRun(t *testing.T) *Report {
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	return run(ctx, 1, recording("a", 2), Experiment{Name: "b", Run: func(s *Session) error {
		interrupt()
		return s.Err()
	}}, recording("c", 2))
}

func TestAnInterruptionKeepsWhatWasMeasured(t *testing.T) {
	r := interruptedRun(t)
	if o := r.Outcomes; o[0].Interrupted || o[0].Empty() || !o[1].Interrupted || !o[2].Interrupted || !o[2].Empty() || r.Err() != nil {
		t.Errorf("%+v", o)
	}
}

func TestMergeTakesTheLatestThatFinished(t *testing.T) {
	r := run(t.Context(), 1, recording("b", 1), recording("a", 1))
	if err := r.Merge(interruptedRun(t)); err != nil {
		t.Fatal(err)
	}
	if o := r.Outcomes; len(o) != 3 || o[0].Figures[0].Median != 1 || o[1].Figures[0].Median != 2 || o[2].Name != "c" {
		t.Errorf("%+v", o)
	}
	other := run(t.Context(), 1, recording("a", 3))
	other.Machine.Cores++
	if err := r.Merge(other); err == nil || r.Outcomes[1].Figures[0].Median != 2 {
		t.Errorf("a report of another machine was merged: %v", err)
	}
}

func TestSelectTakesNamesAndGroups(t *testing.T) {
	all := []Experiment{{Name: "a", Groups: []string{Papers}}, {Name: "b"}, {Name: "c", Groups: []string{Targets, Papers}}}
	for names, want := range map[string]string{"all": "abc", "papers": "ac", "c papers b b": "cab", "a d": ""} {
		chosen, err := Select(all, strings.Fields(names))
		var got string
		for _, e := range chosen {
			got += e.Name
		}
		if got != want || (err != nil) != (want == "") {
			t.Errorf("%q selects %q, %v", names, got, err)
		}
	}
}
