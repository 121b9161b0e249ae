package resp

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/wirekv/wirekv/store"
)

// The offsets lie around those at which windows and the store's chunks end.
func TestPartsOfLongStringsAgainstRedis(t *testing.T) {
	differ(t, 150, func(g *gen) {
		key := g.pick("a", "b")
		offset := func() int { return max(4096*g.IntN(80)+g.IntN(5)-2, 0) }
		bit := func() int { return 8*offset() + g.IntN(8) }
		field := func() string { return fmt.Sprint(g.pick("i", "u"), 1+g.IntN(63)) }
		switch g.IntN(11) {
		case 0:
			g.do("SETRANGE", key, offset(), strings.Repeat(g.pick("\xff", "\x00", "xy"), g.IntN(20_000)))
		case 1:
			g.do("APPEND", key, strings.Repeat("z", g.IntN(3)*4095))
		case 2:
			g.do("SETBIT", key, bit(), g.IntN(2))
		case 3:
			g.do("GETBIT", key, bit())
		case 4:
			g.do("GETRANGE", key, offset(), offset())
		case 5:
			g.do("BITCOUNT", key, bit(), bit(), "BIT")
		case 6:
			g.do("BITPOS", key, g.IntN(2), bit(), bit(), "BIT")
		case 7:
			g.do("BITPOS", key, g.IntN(2), offset())
		case 8:
			at := bit()
			g.do("BITFIELD", key, "SET", field(), at, g.IntN(1<<30), "OVERFLOW", "FAIL", "INCRBY", field(), bit(), 1<<40, "GET", field(), at+3)
		case 9:
			g.do("BITOP", g.pick("AND", "OR", "XOR"), key, "a", "b")
		default:
			g.do("STRLEN", key)
			g.do("INCR", key)
		}
	})
}

func TestManualGivesTheLongestKey(t *testing.T) {
	manual, err := os.ReadFile("../../docs/redis.md")
	if err != nil {
		t.Fatal(err)
	}
	want := fmt.Sprintf("%d,%03d", store.MaxKey/1000, store.MaxKey%1000)
	if row := regexp.MustCompile(`\| key \| (\S+) bytes`).FindSubmatch(manual); row == nil || string(row[1]) != want {
		t.Errorf("the manual says %q, want %s bytes", row, want)
	}
}
