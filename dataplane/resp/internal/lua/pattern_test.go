package lua

import (
	"strings"
	"testing"
)

// try searches within a number of steps. It returns why it stopped, if it did.
func try(m *matcher, steps int, search func() (int, int)) (start, end int, stopped string) {
	type stop string
	m.fail = func(message string) { panic(stop(message)) }
	m.spend = func(n int) {
		steps -= n
		if steps < 0 {
			m.fail("out of steps")
		}
	}
	defer func() {
		switch p := recover().(type) {
		case nil:
		case stop:
			stopped = string(p)
		default:
			panic(p)
		}
	}()
	start, end = search()
	return start, end, ""
}

func FuzzPattern(f *testing.F) {
	for _, pattern := range []string{"", "a-b$", "(%a+)()%s*%1", "%b()", "%f[%w][^]a-c%]]?", "[a-%%]", "[%", "((", ".-.-.-.-.-.-.-x"} {
		f.Add("ab ab (c(d)) ]%", pattern)
	}
	f.Fuzz(func(t *testing.T, subject, pattern string) {
		const steps = 100_000
		m := &matcher{subject: subject, pattern: pattern}
		start, end, stopped := try(m, steps, func() (int, int) { return m.search(0, false) })
		if stopped == "" && start != noMatch {
			if start > end || end > len(subject) {
				t.Fatalf("the match is %d to %d", start, end)
			}
			for _, c := range m.captures {
				if c.start < start || c.start > end || c.end > end || c.end >= 0 && c.end < c.start {
					t.Fatalf("the match from %d to %d has the capture %v", start, end, c)
				}
			}
		}

		// As plain text, and with every special byte escaped, it is found where Index finds it.
		want := strings.Index(subject, pattern)
		start, _, stopped = try(m, steps, func() (int, int) { return m.searchPlain(0) })
		if stopped == "" && start != want {
			t.Fatalf("the text is found at %d, want %d", start, want)
		}
		var escaped []byte
		for _, b := range []byte(pattern) {
			if inClass(b, 'p') {
				escaped = append(escaped, '%')
			}
			escaped = append(escaped, b)
		}
		m.pattern = string(escaped)
		start, _, stopped = try(m, steps, func() (int, int) { return m.search(0, false) })
		if stopped != "out of steps" && (stopped != "" || start != want) {
			t.Fatalf("%q is found at %d (%s), want %d", escaped, start, stopped, want)
		}
	})
}
