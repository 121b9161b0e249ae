package lab

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// Samples holds one quantity, round by round.
type Samples []float64

// Each takes one quantity out of each result.
func Each[T any](results []T, quantity func(T) float64) Samples {
	s := make(Samples, len(results))
	for i, r := range results {
		s[i] = quantity(r)
	}
	return s
}

// Over returns the ratio of s to other in each round.
func (s Samples) Over(other Samples) Samples {
	ratios := make(Samples, len(s))
	for i := range s {
		ratios[i] = s[i] / other[i]
	}
	return ratios
}

// Median returns the middle sample, or the mean of the middle two.
func (s Samples) Median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// A Figure is one line of the report.
type Figure struct {
	Name    string  `json:"name"`
	Unit    Unit    `json:"unit"`
	Median  float64 `json:"median"`
	Min     float64 `json:"min"`
	Max     float64 `json:"max"`
	Samples Samples `json:"samples"`
	Target  *Target `json:"target,omitempty"`
	Met     *bool   `json:"met,omitempty"`
}

// Unit is what a figure counts.
type Unit string

// The units.
const (
	Count     Unit = ""
	Share     Unit = "share"
	Times     Unit = "×"
	PerSecond Unit = "/s"
	Percent   Unit = "%"
	Points    Unit = "points"
	Nanos     Unit = "ns"
	Micros    Unit = "µs"
	Millis    Unit = "ms"
	MB        Unit = "MB" // 2^20 bytes, as in -m
)

func (u Unit) format(v float64) string {
	switch {
	case u == Share:
		return fmt.Sprintf("%.3f", v)
	case u == Times:
		return fmt.Sprintf("%.2f×", v)
	case u == PerSecond && v >= 1e6:
		return fmt.Sprintf("%.2f M/s", v/1e6)
	case u == PerSecond:
		return fmt.Sprintf("%.0f k/s", v/1e3)
	}
	text := strconv.FormatFloat(v, 'f', 0, 64)
	if math.Abs(v) < 100 && v != math.Trunc(v) {
		text = strconv.FormatFloat(v, 'f', 2, 64)
	}
	if u == Count {
		return text
	}
	return text + " " + string(u)
}

// A Target is a bound on the median of a figure, or with Always on each sample.
type Target struct {
	Relation string  `json:"relation"`
	Bound    float64 `json:"bound"`
	Always   bool    `json:"always,omitempty"`
}

// AtLeast is met by a median of bound or more.
func AtLeast(bound float64) Target { return Target{Relation: "≥", Bound: bound} }

// AtMost is met by a median of bound or less.
func AtMost(bound float64) Target { return Target{Relation: "≤", Bound: bound} }

// Below is met by a median under bound.
func Below(bound float64) Target { return Target{Relation: "<", Bound: bound} }

// None is met only if every sample is zero.
func None() Target { return Target{Relation: "≤", Always: true} }

func (t Target) metBy(f Figure) bool {
	if t.Always {
		return t.holds(f.Min) && t.holds(f.Max)
	}
	return t.holds(f.Median)
}

func (t Target) holds(v float64) bool {
	switch t.Relation {
	case "≥":
		return v >= t.Bound
	case "≤":
		return v <= t.Bound
	}
	return v < t.Bound
}
