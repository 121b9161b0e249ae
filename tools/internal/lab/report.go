package lab

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"
)

// A Report is everything that a run found. Its JSON form holds every sample.
type Report struct {
	Started  time.Time `json:"started"`
	Machine  Machine   `json:"machine"`
	Programs []string  `json:"programs"` // the contestants' versions
	Settings Settings  `json:"settings"`
	Outcomes []Outcome `json:"experiments"`
}

// An Outcome is what one experiment found.
type Outcome struct {
	Name    string   `json:"name"`
	Title   string   `json:"title"`
	Seconds float64  `json:"seconds"`
	Figures []Figure `json:"figures"`
	NotRun  []string `json:"not_run,omitempty"`
	Error   string   `json:"error,omitempty"`
}

// Err returns the failures of experiments. A missed target is a finding, and
// no failure.
func (r *Report) Err() error {
	var errs []error
	for _, o := range r.Outcomes {
		if o.Error != "" {
			errs = append(errs, fmt.Errorf("%s: %s", o.Name, o.Error))
		}
	}
	return errors.Join(errs...)
}

// Print writes the report as a table.
func (r *Report) Print(w io.Writer) error {
	width := 0
	for _, o := range r.Outcomes {
		for _, f := range o.Figures {
			width = max(width, len(f.Name))
		}
	}
	var b strings.Builder
	row := func(name, median, spread, target, verdict string) {
		line := fmt.Sprintf("  %-*s  %12s  %-22s  %-11s %s", width, name, median, spread, target, verdict)
		fmt.Fprintln(&b, strings.TrimRight(line, " "))
	}
	fmt.Fprintf(&b, "\n%v\n%s\n%d rounds of %v\n", r.Machine, strings.Join(r.Programs, ", "), r.Settings.Rounds, r.Settings.Slice)
	if r.Settings.Quick {
		fmt.Fprintln(&b, "Quick run: the data sets are smaller than those that the targets are set for.")
	}
	fmt.Fprintln(&b)
	row("", "median", "least to most", "target", "")

	var met, targets, incomplete int
	var seconds float64
	for _, o := range r.Outcomes {
		fmt.Fprintf(&b, "%s: %s\n", o.Name, o.Title)
		for _, f := range o.Figures {
			var spread, target, verdict string
			if len(f.Samples) > 1 {
				spread = f.Unit.format(f.Min) + " to " + f.Unit.format(f.Max)
			}
			if f.Target != nil {
				target, verdict = f.Target.Relation+" "+f.Unit.format(f.Target.Bound), "MISSED"
				if targets++; *f.Met {
					met, verdict = met+1, "met"
				}
			}
			row(f.Name, f.Unit.format(f.Median), spread, target, verdict)
		}
		for _, reason := range o.NotRun {
			fmt.Fprintf(&b, "  not run: %s\n", reason)
		}
		if o.Error != "" {
			fmt.Fprintf(&b, "  FAILED: %s\n", o.Error)
		}
		if o.Error != "" || len(o.NotRun) > 0 {
			incomplete++
		}
		seconds += o.Seconds
		fmt.Fprintln(&b)
	}
	fmt.Fprintf(&b, "%d of %d measured targets met in %.0f s", met, targets, seconds)
	if incomplete > 0 {
		fmt.Fprintf(&b, "; %d of %d experiments incomplete", incomplete, len(r.Outcomes))
	}
	_, err := fmt.Fprintln(w, b.String())
	return err
}
