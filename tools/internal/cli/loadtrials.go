package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/wirekv/wirekv/tools/internal/load"
)

// shownTrial prints each trial as it ends: as the result, or beside JSON as progress.
func (c *loadCommand) shownTrial(limits *load.Limits) load.Trial {
	switch {
	case !c.json:
		return load.PrintSteps(c.stdout, c.trial, limits)
	case !c.quiet:
		return load.PrintSteps(c.stderr, c.trial, limits)
	}
	return c.trial
}

func (c *loadCommand) runSweep(ctx context.Context) error {
	steps, err := load.Sweep(ctx, c.shownTrial(nil), c.sweep)
	if len(steps) == 0 {
		return interruption(ctx, err)
	}
	if c.json {
		err = cmp.Or(err, writeJSON(c.stdout, struct {
			loadSettings
			Steps []load.Step `json:"steps"`
		}{c.settings(), steps}))
	}
	last := steps[len(steps)-1]
	c.advise(last.Result)
	if i := slices.IndexFunc(steps, func(s load.Step) bool { return s.Bottleneck != "" }); i >= 0 {
		c.warnOfGenerator(steps[i].Result)
	}
	// A sweep is meant to overload the server, but not at every rate.
	if !slices.ContainsFunc(steps, func(s load.Step) bool { return s.Err() == nil }) {
		err = cmp.Or(err, last.Err())
	}
	return interruption(ctx, err)
}

func (c *loadCommand) runSearch(ctx context.Context) error {
	found, err := load.Search(ctx, c.shownTrial(&c.limits), c.limits)
	if len(found.Steps) == 0 {
		return interruption(ctx, err)
	}
	limits := "at most " + (*percentage)(&c.limits.Loss).String() + " loss"
	if c.limits.P99 > 0 {
		limits += fmt.Sprintf(" and a p99 of %v", c.limits.P99)
	}
	if c.json {
		err = cmp.Or(err, writeJSON(c.stdout, struct {
			loadSettings
			load.Found
		}{c.settings(), found}))
	} else if found.Best != nil && err == nil {
		fmt.Fprintf(c.stdout, "\nhighest    %.0f requests/s with %s\n", found.Best.Offered, limits)
		err = found.Best.Print(c.stdout)
	}
	c.advise(found.Steps[len(found.Steps)-1].Result)
	if found.Above != nil {
		c.warnOfGenerator(found.Above.Result)
	}
	if err == nil && found.Best == nil {
		return fmt.Errorf("none of the rates tried was served with %s", limits)
	}
	return interruption(ctx, err)
}

func interruption(ctx context.Context, err error) error {
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted before the last trial")
	}
	return err
}

// A percentage is a flag value that holds a share. It insists on its sign,
// without which 0.1 could mean either.
type percentage float64

func (p *percentage) Set(text string) error {
	digits, signed := strings.CutSuffix(text, "%")
	n, err := strconv.ParseFloat(strings.TrimSpace(digits), 64)
	if err != nil || !signed && n != 0 {
		return errors.New("want a percentage with its sign, such as 0.1%")
	}
	*p = percentage(n / 100)
	return nil
}

func (p *percentage) String() string { return strconv.FormatFloat(100*float64(*p), 'g', 10, 64) + "%" }
func (*percentage) Type() string     { return "percent" }

// A rateList is a flag value: rates and ranges FROM:TO:STEP, with commas between.
type rateList []float64

func (l *rateList) Set(text string) error {
	const most = 1000
	for part := range strings.SplitSeq(text, ",") {
		var r []float64
		for word := range strings.SplitSeq(part, ":") {
			rate, err := parseRate(word)
			if err != nil {
				return err
			}
			r = append(r, rate)
		}
		if len(r) == 1 {
			r = append(r, r[0], 1)
		}
		if len(r) != 3 || r[0] > r[1] {
			return fmt.Errorf("%q is not a rising range FROM:TO:STEP", part)
		}
		count := math.Floor((r[1]-r[0])/r[2]+1e-9) + 1
		if float64(len(*l))+count > most {
			return fmt.Errorf("more than %d rates", most)
		}
		for i := range int(count) {
			*l = append(*l, r[0]+float64(i)*r[2])
		}
	}
	return nil
}

func parseRate(word string) (float64, error) {
	rate, err := strconv.ParseFloat(strings.NewReplacer("k", "e3", "K", "e3", "M", "e6").Replace(strings.TrimSpace(word)), 64)
	if err != nil || !(rate >= 1 && rate <= 1e9) {
		return 0, fmt.Errorf("%q is not a rate from 1 to 1000M, such as 5000, 50k or 1.5M", word)
	}
	return rate, nil
}

func (l *rateList) String() string {
	var words []string
	for _, rate := range *l {
		words = append(words, strconv.FormatFloat(rate, 'f', -1, 64))
	}
	return strings.Join(words, ",")
}

func (*rateList) Type() string { return "rates" }
