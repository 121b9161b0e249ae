package resp

import "testing"

func TestHashesAgainstRedis(t *testing.T) {
	differ(t, 700, func(g *gen) {
		g.disturb()
		switch k := g.key(); g.IntN(14) {
		case 0, 1:
			g.do(g.pick("HSET", "HMSET"), k, g.element(), g.element(), g.some(0, 2, g.element))
		case 2:
			var pairs []any
			for _, field := range g.crowd() {
				pairs = append(pairs, field, g.element())
			}
			g.do("HSET", k, pairs)
		case 3:
			g.do("HDEL", k, g.crowd())
		case 4:
			g.do("HDEL", k, g.some(0, 4, g.element))
		case 5:
			g.do("HSETNX", k, g.element(), g.value())
		case 6:
			g.do("HINCRBY", k, g.element(), g.integer())
		case 7:
			g.do("HINCRBYFLOAT", k, g.element(), g.float())
		case 8:
			g.do(g.pick("HGET", "HEXISTS", "HSTRLEN"), k, g.element())
		case 9:
			g.do("HMGET", k, g.some(0, 4, g.element))
			g.do("HLEN", k)
		case 10:
			g.check(unordered, g.pick("HKEYS", "HVALS"), k)
		case 11:
			g.check(unorderedPairs, "HGETALL", k)
		case 12:
			g.checkDraw("HRANDFIELD", "HGET", k, g.maybe(g.drawCount(), g.options(opt("WITHVALUES"))))
		case 13:
			g.scanAll("HSCAN", k, 2)
		}
	})
}

func TestSmallHashKeepsItsOrder(t *testing.T) {
	differ(t, 200, func(g *gen) {
		field := func() string { return g.pick("q", "w", "e", "r", "t", "y", "1", "0") }
		g.do("HSET", "h", field(), g.integer(), field(), g.integer())
		g.do("HDEL", "h", field())
		g.do(g.pick("HGETALL", "HKEYS", "HVALS"), "h")
		g.do("HSCAN", "h", 0, "COUNT", 1)
	})
}
