package resp

import "bytes"

// match reports whether s matches a glob pattern in Redis's dialect. Only the
// latest star is ever revisited, so it takes O(len(pattern) × len(s)) at worst.
// spend, if not nil, is told of the steps as they add up.
func match(pattern, s []byte, spend func(steps int)) bool {
	if len(s) == 0 {
		return len(pattern) == 0 || string(pattern) == "*"
	}
	star, resume := -1, 0
	p, steps := 0, 0
	for i := 0; i < len(s); {
		steps++
		if p < len(pattern) && pattern[p] == '[' {
			steps += len(pattern) - p
		}
		if steps >= stepsPerSpend && spend != nil {
			spend(steps)
			steps = 0
		}
		if p < len(pattern) && pattern[p] == '*' {
			p++
			star, resume = p, i
			if p == len(pattern) {
				return true
			}
		} else if n := matchByte(pattern[p:], s[i]); n > 0 {
			p, i = p+n, i+1
		} else if star >= 0 {
			resume++
			p, i = star, resume
		} else {
			return false
		}
	}
	rest := bytes.TrimLeft(pattern[p:], "*")
	if spend != nil {
		spend(steps + len(pattern[p:]) - len(rest))
	}
	return len(rest) == 0
}

// stepsPerSpend is how many steps take about as long as other work on an element.
const stepsPerSpend = 64

// matches is match for one of many strings that a command goes through.
func (c *call) matches(pattern, s []byte) bool {
	c.spendOn(1)
	return match(pattern, s, func(steps int) { c.spendOn(steps / stepsPerSpend) })
}

// matchFolded is match in any case, for a name in lower case.
func matchFolded(pattern []byte, name string) bool {
	return match(bytes.ToLower(pattern), []byte(name), nil)
}

// matchByte returns the length of the pattern's first element if that matches
// c, and otherwise 0.
func matchByte(pattern []byte, c byte) int {
	switch {
	case len(pattern) == 0:
	case pattern[0] == '[':
		return matchClass(pattern, c)
	case pattern[0] == '\\' && len(pattern) > 1:
		if pattern[1] == c {
			return 2
		}
	case pattern[0] == '?' || pattern[0] == c:
		return 1
	}
	return 0
}

// matchClass is matchByte for a class, which the pattern's end also closes.
func matchClass(pattern []byte, c byte) int {
	i, found := 1, false
	negated := len(pattern) > 1 && pattern[1] == '^'
	if negated {
		i++
	}
	for ; i < len(pattern) && pattern[i] != ']'; i++ {
		switch rest := pattern[i:]; {
		case rest[0] == '\\' && len(rest) > 1:
			found = found || rest[1] == c
			i++
		case len(rest) > 2 && rest[1] == '-':
			from, to := int8(rest[0]), int8(rest[2])
			found = found || min(from, to) <= int8(c) && int8(c) <= max(from, to)
			i += 2
		default:
			found = found || rest[0] == c
		}
	}
	if found == negated {
		return 0
	}
	return min(i+1, len(pattern))
}
