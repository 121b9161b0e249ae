package resp

import (
	"bytes"
	"strconv"
)

// scanOptions are the options of SCAN, HSCAN, SSCAN and ZSCAN.
type scanOptions struct {
	pattern  []byte // nil matches all
	count    int
	typeName []byte // nil for any; SCAN only
}

// selects reports whether a name passes the option MATCH.
func (c *call) selects(o *scanOptions, name []byte) bool {
	return o.pattern == nil || c.matches(o.pattern, name)
}

// cursorArg reads argument i as C's strtoul would.
func (c *call) cursorArg(i int) (uint64, error) {
	b := clip(c.args[i], len(c.args[i]))
	if len(b) == 0 {
		return 0, nil
	}
	digits, negative := bytes.CutPrefix(b, []byte("-"))
	if !negative {
		digits = bytes.TrimPrefix(b, []byte("+"))
	}
	n, err := strconv.ParseUint(string(digits), 10, 64)
	if err != nil {
		return 0, errCursor
	}
	if negative {
		n = -n
	}
	return n, nil
}

// scanArgs reads the options from argument i on.
func (c *call) scanArgs(i int) (scanOptions, error) {
	o := scanOptions{count: 10}
	for ; i < len(c.args); i += 2 {
		switch {
		case i+1 == len(c.args):
			return o, errSyntax
		case c.is(i, "count"):
			n, err := c.intArg(i + 1)
			if err != nil {
				return o, err
			}
			if n < 1 {
				return o, errSyntax
			}
			o.count = int(min(n, 1<<40))
		case c.is(i, "match"):
			o.pattern = c.args[i+1]
		case c.is(i, "type") && c.cmd.name == "scan":
			o.typeName = c.args[i+1]
		default:
			return o, errSyntax
		}
	}
	return o, nil
}
