package load

import (
	"bytes"
	"strconv"

	"github.com/wirekv/wirekv/tools/internal/mctext"
	"github.com/wirekv/wirekv/tools/internal/workload"
)

// A Command is a request in the Redis protocol, to be sent in datagrams in place
// of memcached's. Some words stand for parts of the item that the source draws.
type Command struct {
	Words []string
	// Reply is Value, or else how a right reply begins.
	Reply string
}

// The words that are replaced.
const (
	Key    = "$key"
	Value  = "$value"
	Number = "$number" // another for each request
)

func (c *Command) append(b []byte, items *workload.Items, id workload.ID, serial uint64) []byte {
	header := func(kind byte, n int) []byte {
		return append(strconv.AppendInt(append(b, kind), int64(n), 10), "\r\n"...)
	}
	b = header('*', len(c.Words))
	for _, word := range c.Words {
		switch word {
		case Key:
			b = items.AppendKey(header('$', items.KeySize(id)), id)
		case Value:
			b = items.AppendValue(header('$', items.ValueSize(id)), id)
		case Number:
			const least = 100_000
			b = strconv.AppendUint(header('$', 6), least+serial*0x9e3779b97f4a7c15>>32%least, 10)
		default:
			b = append(header('$', len(word)), word...)
		}
		b = append(b, "\r\n"...)
	}
	return b
}

func (c *Command) check(reply []byte, items *workload.Items, id workload.ID) mctext.Verdict {
	reply, right := bytes.CutSuffix(reply, []byte("\r\n"))
	if bytes.HasPrefix(reply, []byte("-")) {
		return mctext.Refused
	}
	if c.Reply == Value {
		header, value, _ := bytes.Cut(reply, []byte("\r\n"))
		var want [24]byte
		right = right && items.IsValue(value, id) && bytes.Equal(header, strconv.AppendInt(append(want[:0], '$'), int64(len(value)), 10))
	} else {
		right = right && bytes.HasPrefix(reply, []byte(c.Reply))
	}
	if !right {
		return mctext.Wrong
	}
	return mctext.Right
}
