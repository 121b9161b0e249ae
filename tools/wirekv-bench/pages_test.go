package main

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/wirekv/wirekv/internal/test/testenv"
	"github.com/wirekv/wirekv/tools/internal/lab"
	"github.com/wirekv/wirekv/tools/internal/lab/experiments"
	"github.com/wirekv/wirekv/tools/internal/lab/report"
)

func read(t *testing.T, path string) string {
	text, err := os.ReadFile("../../" + path)
	testenv.Must(t, err)
	return string(text)
}

func TestPublishedFiguresAreThoseOfOneWholeRun(t *testing.T) {
	r, err := lab.Parse([]byte(read(t, "docs/performance.json")))
	testenv.Must(t, err)
	all := experiments.All(nil, nil)
	if len(r.Commands) != 1 || len(r.Outcomes) != len(all) || r.Err() != nil {
		t.Errorf("%d of %d experiments, by %q, with %v: run `make figures`", len(r.Outcomes), len(all), r.Commands, r.Err())
	}
	for _, o := range r.Outcomes {
		if o.Interrupted || o.Settings.Quick || o.Settings.Rounds < lab.FewestRounds {
			t.Errorf("%s was cut short", o.Name)
		}
	}

	for _, path := range []string{"README.md", "docs/performance.md"} {
		page := read(t, path)
		if want, err := report.Update(page, r); err != nil || page != want {
			t.Errorf("%s does not have the report's figures (%v): run `make pages`", path, err)
		}
	}
	var plot strings.Builder
	if err := report.Headline(&plot, r); err != nil || plot.String() != read(t, "docs/headline.svg") {
		t.Errorf("docs/headline.svg is not the report's (%v): run `make pages`", err)
	}
	if written := regexp.MustCompile(`(?s)<!-- figures:.*?<!-- end -->`).ReplaceAllString(read(t, "docs/performance.md"), ""); strings.Contains(written, "\n|") {
		t.Error("docs/performance.md has a table that is not generated")
	}
}
