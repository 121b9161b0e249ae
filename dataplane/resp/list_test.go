package resp

import (
	"strings"
	"testing"
)

func TestListsAgainstRedis(t *testing.T) {
	differ(t, 1500, func(g *gen) {
		g.disturb()
		end := func() string { return g.pick("LEFT", "right", "left", "RIGHT", "LEFT", "RIGHT", "up") }
		switch k := g.key(); g.IntN(16) {
		case 0, 1, 2:
			g.do(g.pick("LPUSH", "RPUSH", "LPUSHX", "RPUSHX"), k, g.some(0, 4, g.element))
		case 3:
			g.do(g.pick("LPUSH", "RPUSH"), k, g.crowd())
		case 4, 5:
			g.do(g.pick("LPOP", "RPOP"), k, g.some(0, 2, g.index))
		case 6:
			g.do("LMPOP", g.keyCount(), end(), g.options(opt("COUNT", g.index())))
		case 7:
			g.do("LMOVE", k, g.key(), end(), end())
			g.do("RPOPLPUSH", k, g.key())
		case 8:
			g.do("LLEN", k)
			g.do("LINDEX", k, g.index())
		case 9:
			g.do("LRANGE", k, g.index(), g.index())
		case 10, 11:
			rank := strings.Replace(g.integer(), "-9223372036854775808", "-2", 1) // Redis overflows on that
			g.do("LPOS", k, g.element(), g.options(opt("RANK", rank), opt("COUNT", g.integer()), opt("MAXLEN", g.index())))
		case 12:
			g.do("LSET", k, g.index(), g.element())
		case 13:
			g.do("LINSERT", k, g.pick("BEFORE", "after", "before", "AFTER", "on"), g.element(), g.element())
		case 14:
			g.do("LREM", k, g.integer(), g.element())
		case 15:
			g.do("LTRIM", k, g.index(), g.index())
		}
	})
}
