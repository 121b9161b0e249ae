package top

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/wirekv/wirekv/ctl/internal/status"
)

func readFile(tb testing.TB, name string) []byte {
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

func TestScreens(t *testing.T) {
	var r status.Report
	if err := json.Unmarshal(readFile(t, "report.json"), &r); err != nil {
		t.Fatal(err)
	}
	for name, got := range map[string][]line{
		"80x28.txt": layOut(&r, nil, 80, 28),
		"40x17.txt": layOut(&r, errors.New("the server is not running"), 40, 17),
	} {
		if text := strings.Join(texts(got), "\n") + "\n"; text != string(readFile(t, name)) {
			t.Errorf("%s differs from:\n%s", name, text)
		}
	}
}

// Whatever a server reports, the screen holds it, and the terminal gets only text.
func FuzzLayOut(f *testing.F) {
	for _, size := range [][2]uint8{{0, 0}, {0, 99}, {200, 4}, {30, 11}} {
		f.Add(readFile(f, "report.json"), size[0], size[1])
	}
	f.Add([]byte(`{"problems":["\u001b[2J\u009b界"],"rates":{"misses":-1,"answered":[{"rate":1e308},{"rate":1e308}],"keys":[{"name":"\n"}]}}`), uint8(79), uint8(23))
	f.Fuzz(func(t *testing.T, report []byte, w, h uint8) {
		var r status.Report
		if json.Unmarshal(report, &r) != nil || r.Rates == nil {
			return
		}
		width, height := int(w)+1, int(h)+1
		lines := layOut(&r, nil, width, height)
		if rows := strings.Count(paint(lines, width), "\n") + 1; rows > height {
			t.Errorf("%d rows of %d", rows, height)
		}
		for _, text := range texts(lines) {
			if len(text) > width || strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
				t.Errorf("%q in %d columns", text, width)
			}
		}
	})
}
