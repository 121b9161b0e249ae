package lab

import (
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestRatiosSurviveADriftingMachine(t *testing.T) {
	var order []int
	report := Run(t.Context(), []Experiment{{Run: func(s *Session) error {
		rates, err := Alternate(s, 2, func(i int) (float64, error) {
			speed := []float64{100, 1, 5, 2}[len(order)/2]
			order = append(order, i)
			return speed * float64(3-2*i), nil
		})
		s.Record("ratio", Times, Samples(rates[0]).Over(rates[1]))
		s.Record("rate", PerSecond, rates[1])
		return err
	}}}, Settings{Rounds: 3}, io.Discard)

	if want := []int{1, 0, 0, 1, 1, 0, 0, 1}; !slices.Equal(order, want) {
		t.Errorf("order %v, want %v", order, want)
	}
	ratio, rate := report.Outcomes[0].Figures[0], report.Outcomes[0].Figures[1]
	if ratio.Min != 3 || ratio.Max != 3 || rate.Min != 1 || rate.Median != 2 || rate.Max != 5 {
		t.Errorf("%+v\n%+v", ratio, rate)
	}
}

func TestTheTableHidesNothing(t *testing.T) {
	cleaned := false
	report := Run(t.Context(), []Experiment{
		{Name: "broken", Run: func(s *Session) error {
			s.Defer(func() { cleaned = true })
			return errors.New("no server")
		}},
		{Name: "absent", Run: func(*Session) error { return NotRun("needs root") }},
		{Name: "fine", Run: func(s *Session) error {
			s.Record("fast", Times, Samples{1, 2, 4}, AtLeast(2))
			s.Record("slow", Millis, Samples{49, 51}, Below(50))
			s.Record("lost", Count, Samples{0, 0, 1}, None())
			return nil
		}},
	}, Settings{}, io.Discard)

	var table strings.Builder
	if err := report.Print(&table); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		`FAILED: no server`, `not run: needs root`, `fast +2.00× +1.00× to 4.00× +≥ 2.00× +met`,
		`slow +50 ms .* MISSED`, `lost +0 .* MISSED`, `1 of 3 measured targets met.*2 of 3 experiments incomplete`,
	} {
		if !regexp.MustCompile(want).MatchString(table.String()) {
			t.Errorf("no %q in\n%s", want, &table)
		}
	}
	if err := report.Err(); !cleaned || err == nil || err.Error() != "broken: no server" {
		t.Errorf("cleaned up: %v; error: %v", cleaned, err)
	}
}
