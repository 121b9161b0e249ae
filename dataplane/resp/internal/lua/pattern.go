package lua

import "strings"

// A matcher matches Lua 5.1's patterns by backtracking. That can take any time, and
// gopher-lua's own cannot be stopped, so this one reports its steps as it goes.
type matcher struct {
	subject, pattern string
	captures         []capture
	steps            int // not yet reported

	spend func(steps int)      // may panic
	fail  func(message string) // must panic
}

// A capture is a part of the subject, unless its end is one of the two marks.
type capture struct{ start, end int }

const (
	unfinished   = -1
	positionOnly = -2

	noMatch = -1

	maxCaptures = 32
	// maxChoices bounds the stack: each repeated item and parenthesis takes a frame.
	maxChoices = 10_000

	reportEvery = 512 // steps
	// bytesPerStep is for comparing or searching many bytes at once.
	bytesPerStep = 64
)

func (m *matcher) step(n int) {
	m.steps += n
	if m.steps >= reportEvery {
		m.report()
	}
}

func (m *matcher) report() {
	steps := m.steps
	m.steps = 0
	m.spend(steps)
}

// search returns the first match that starts at from or, unless anchored, later.
func (m *matcher) search(from int, anchored bool) (start, end int) {
	for start = from; start <= len(m.subject); start++ {
		m.captures = m.captures[:0]
		end = m.match(start, 0, 0)
		if end != noMatch {
			return start, end
		}
		if anchored {
			break
		}
	}
	return noMatch, noMatch
}

// searchPlain is search for a pattern that is only text. strings.Index can take
// the product of the two lengths.
func (m *matcher) searchPlain(from int) (start, end int) {
	if m.pattern == "" {
		return from, from
	}
	for last := len(m.subject) - len(m.pattern); from <= last; from++ {
		skipped := strings.IndexByte(m.subject[from:last+1], m.pattern[0])
		if skipped < 0 {
			m.step((last - from) / bytesPerStep)
			break
		}
		from += skipped
		m.step(1 + (skipped+len(m.pattern))/bytesPerStep)
		if strings.HasPrefix(m.subject[from:], m.pattern) {
			return from, from + len(m.pattern)
		}
	}
	return noMatch, noMatch
}

// match returns where pattern[p:] ends if it is laid on subject[s:], or noMatch.
func (m *matcher) match(s, p, depth int) int {
	if depth > maxChoices {
		m.fail("pattern too complex")
	}
	for m.step(1); p < len(m.pattern) && s != noMatch; m.step(1) {
		switch rest := m.pattern[p:]; {
		case rest == "$":
			if s < len(m.subject) {
				return noMatch
			}
			return s
		case rest[0] == '(':
			return m.open(s, p+1, depth+1)
		case rest[0] == ')':
			return m.close(s, p+1, depth+1)
		case strings.HasPrefix(rest, "%b"):
			s, p = m.balanced(s, rest[2:]), p+4
		case strings.HasPrefix(rest, "%f"):
			s, p = m.frontier(s, p+2)
		case len(rest) > 1 && rest[0] == '%' && inClass(rest[1], 'd'):
			s, p = m.backReference(s, int(rest[1])-'1'), p+2
		default:
			item := m.item(p)
			p += len(item)
			if p < len(m.pattern) && strings.IndexByte("?*+-", m.pattern[p]) >= 0 {
				return m.repeat(s, item, p, depth+1)
			}
			if !m.accepts(item, s) {
				return noMatch
			}
			s++
		}
	}
	return s
}

// repeat matches an item whose quantifier is at p, and the rest of the pattern.
func (m *matcher) repeat(s int, item string, p, depth int) int {
	least, most := s, len(m.subject)
	switch m.pattern[p] {
	case '-':
		for ; ; s++ {
			end := m.match(s, p+1, depth)
			if end != noMatch || !m.accepts(item, s) {
				return end
			}
		}
	case '+':
		least++
	case '?':
		most = s + 1
	}
	for s < most && m.accepts(item, s) {
		s++
	}
	for ; s >= least; s-- {
		if end := m.match(s, p+1, depth); end != noMatch {
			return end
		}
	}
	return noMatch
}

func (m *matcher) open(s, p, depth int) int {
	n, c := len(m.captures), capture{s, unfinished}
	if n == maxCaptures {
		m.fail("too many captures")
	}
	if strings.HasPrefix(m.pattern[p:], ")") {
		c.end, p = positionOnly, p+1
	}
	m.captures = append(m.captures, c)
	end := m.match(s, p, depth)
	if end == noMatch {
		m.captures = m.captures[:n]
	}
	return end
}

func (m *matcher) close(s, p, depth int) int {
	i := len(m.captures) - 1
	for i >= 0 && m.captures[i].end != unfinished {
		i--
	}
	if i < 0 {
		m.fail("invalid pattern capture")
	}
	m.captures[i].end = s
	end := m.match(s, p, depth)
	if end == noMatch {
		m.captures[i].end = unfinished
	}
	return end
}

// balanced matches %b with the first two bytes of pair.
func (m *matcher) balanced(s int, pair string) int {
	if len(pair) < 2 {
		m.fail("unbalanced pattern")
	}
	if !strings.HasPrefix(m.subject[s:], pair[:1]) {
		return noMatch
	}
	for i, open := s+1, 1; i < len(m.subject); i++ {
		m.step(1)
		switch m.subject[i] {
		case pair[1]:
			open--
		case pair[0]:
			open++
		}
		if open == 0 {
			return i + 1
		}
	}
	return noMatch
}

// frontier matches %f with the set at p. Beyond its ends the subject reads as zeros.
func (m *matcher) frontier(s, p int) (end, next int) {
	if !strings.HasPrefix(m.pattern[p:], "[") {
		m.fail("missing '[' after '%f' in pattern")
	}
	set := m.item(p)
	var before, after byte
	if s > 0 {
		before = m.subject[s-1]
	}
	if s < len(m.subject) {
		after = m.subject[s]
	}
	if inSet(before, set) || !inSet(after, set) {
		s = noMatch
	}
	return s, p + len(set)
}

func (m *matcher) backReference(s, i int) int {
	if i < 0 || i >= len(m.captures) || m.captures[i].end == unfinished {
		m.fail("invalid capture index")
	}
	c := m.captures[i]
	if c.end == positionOnly {
		return noMatch
	}
	m.step((c.end - c.start) / bytesPerStep)
	if !strings.HasPrefix(m.subject[s:], m.subject[c.start:c.end]) {
		return noMatch
	}
	return s + c.end - c.start
}

// item returns the part of the pattern at p that stands for one byte.
func (m *matcher) item(p int) string {
	rest := m.pattern[p:]
	switch rest[0] {
	case '%':
		if len(rest) == 1 {
			m.fail("malformed pattern (ends with '%')")
		}
		return rest[:2]
	case '[':
		first := len(rest) - len(strings.TrimPrefix(rest[1:], "^"))
		for i := first; i < len(rest); i++ {
			m.step(1)
			if rest[i] == '%' {
				i++
			} else if rest[i] == ']' && i > first {
				return rest[:i+1]
			}
		}
		m.fail("malformed pattern (missing ']')")
	}
	return rest[:1]
}

// accepts reports whether the subject has a byte at s that item stands for.
func (m *matcher) accepts(item string, s int) bool {
	m.step(len(item))
	if s >= len(m.subject) {
		return false
	}
	switch b := m.subject[s]; item[0] {
	case '.':
		return true
	case '%':
		return inClass(b, item[1])
	case '[':
		return inSet(b, item)
	default:
		return b == item[0]
	}
}

// inSet takes a set with its brackets.
func inSet(b byte, set string) bool {
	rest, negated := strings.CutPrefix(set[1:], "^")
	for len(rest) > 1 {
		found, width := b == rest[0], 1
		if rest[0] == '%' {
			found, width = inClass(b, rest[1]), 2
		} else if len(rest) > 3 && rest[1] == '-' {
			found, width = rest[0] <= b && b <= rest[2], 3
		}
		if found {
			return !negated
		}
		rest = rest[width:]
	}
	return negated
}

// inClass takes the byte after a percent sign, and follows C's locale.
func inClass(b, class byte) bool {
	const toLower = 'a' - 'A'
	letter, digit := (b|toLower)-'a' < 26, b-'0' < 10
	var in bool
	switch class | toLower {
	case 'a':
		in = letter
	case 'c':
		in = b < ' ' || b == 0x7f
	case 'd':
		in = digit
	case 'l':
		in = b-'a' < 26
	case 'p':
		in = b > ' ' && b < 0x7f && !letter && !digit
	case 's':
		in = b == ' ' || '\t' <= b && b <= '\r'
	case 'u':
		in = b-'A' < 26
	case 'w':
		in = letter || digit
	case 'x':
		in = digit || (b|toLower)-'a' < 6
	case 'z':
		in = b == 0
	default:
		return b == class
	}
	return in == (class&toLower != 0)
}
