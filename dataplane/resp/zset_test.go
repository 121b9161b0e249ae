package resp

import (
	"fmt"
	"testing"
)

func (g *gen) scoreBound() string {
	return g.pick("", "", "(") + g.pick(g.float(), g.float(), "-inf", "+inf")
}

func (g *gen) lexBound() string {
	if g.oneIn(4) {
		return g.pick("-", "+", "-", "+", "", "a", "+a", "-\x00")
	}
	return g.pick("[", "(") + g.element()
}

func (g *gen) addCrowd(key string, score func() string) {
	var pairs []any
	for _, member := range g.crowd() {
		pairs = append(pairs, score(), member)
	}
	g.do("ZADD", key, pairs)
}

func (g *gen) limit() []any { return opt("LIMIT", g.index(), g.index()) }

func TestSortedSetsAgainstRedis(t *testing.T) {
	differ(t, 1800, func(g *gen) {
		g.disturb()
		withScores := opt("WITHSCORES")
		switch k := g.key(); g.IntN(22) {
		case 0, 1, 2, 3:
			g.do("ZADD", k, g.options(opt("NX"), opt("XX"), opt("GT"), opt("LT"), opt("CH"), opt("INCR")),
				g.float(), g.element(), g.maybe(g.float(), g.element()))
		case 4:
			g.addCrowd(k, func() string { return fmt.Sprint(float64(g.IntN(100)-50) / 10) })
		case 5:
			g.do("ZINCRBY", k, g.float(), g.element())
		case 6:
			g.do("ZREM", k, g.some(0, 4, g.element))
		case 7:
			g.do(g.pick("ZPOPMIN", "ZPOPMAX"), k, g.some(0, 2, g.index))
		case 8:
			g.do("ZMPOP", g.keyCount(), g.pick("MIN", "max", "min", "MAX", "left"), g.options(opt("COUNT", g.index())))
		case 9:
			g.do("ZCARD", k)
			g.do(g.pick("ZSCORE", "ZRANK", "ZREVRANK"), k, g.element())
			g.do("ZMSCORE", k, g.some(0, 3, g.element))
		case 10:
			g.checkDraw("ZRANDMEMBER", "ZSCORE", k, g.maybe(g.drawCount(), g.options(withScores)))
		case 11:
			g.scanAll("ZSCAN", k, 2)
		case 12, 13:
			g.do(g.pick("ZRANGE", "ZREVRANGE"), k, g.index(), g.index(), g.options(withScores, withScores, opt("REV"), g.limit()))
		case 14:
			g.do("ZRANGE", k, g.scoreBound(), g.scoreBound(), "BYSCORE", g.options(withScores, opt("REV"), g.limit(), opt("BYLEX")))
		case 15:
			g.do(g.pick("ZRANGEBYSCORE", "ZREVRANGEBYSCORE"), k, g.scoreBound(), g.scoreBound(), g.options(g.limit(), withScores))
		case 16:
			g.do("ZRANGESTORE", g.key(), k, g.index(), g.index(), g.options(opt("BYSCORE"), opt("REV"), g.limit(), withScores))
		case 17:
			g.do(g.pick("ZCOUNT", "ZCOUNT", "ZREMRANGEBYSCORE"), k, g.scoreBound(), g.scoreBound())
		case 18:
			g.do("ZREMRANGEBYRANK", k, g.index(), g.index())
		case 19, 20, 21:
			g.combineSortedSets(k)
		}
	})
}

func (g *gen) combineSortedSets(target string) {
	if g.oneIn(10) {
		g.do("SADD", g.key(), g.some(1, 9, g.element))
	}
	keys := g.keyCount()
	n := len(words(keys)) - 1
	options := g.options(opt("WEIGHTS", g.some(n, n, g.float)), opt("AGGREGATE", g.pick("SUM", "min", "MAX", "avg")), opt("WITHSCORES"))
	switch name := g.pick("ZUNION", "ZINTER", "ZDIFF"); g.IntN(5) {
	case 0:
		g.do("ZINTERCARD", keys, g.options(opt("LIMIT", g.integer()), opt("WITHSCORES")))
	case 1, 2:
		g.do(name, keys, options)
	default:
		g.do(name+"STORE", target, keys, options)
	}
}

// Ranges of members are defined only where all scores are the same.
func TestLexRangesAgainstRedis(t *testing.T) {
	differ(t, 500, func(g *gen) {
		g.disturb()
		switch k := g.key(); g.IntN(9) {
		case 0, 1:
			g.do("ZADD", k, 0, g.element(), 0, g.element())
		case 2:
			g.addCrowd(k, func() string { return "0" })
		case 3, 4:
			g.do(g.pick("ZLEXCOUNT", "ZLEXCOUNT", "ZREMRANGEBYLEX"), k, g.lexBound(), g.lexBound())
		case 5, 6:
			g.do(g.pick("ZRANGEBYLEX", "ZREVRANGEBYLEX"), k, g.lexBound(), g.lexBound(), g.options(g.limit(), g.limit(), opt("WITHSCORES")))
		case 7:
			g.do("ZRANGE", k, g.lexBound(), g.lexBound(), "BYLEX", g.options(g.limit(), opt("REV")))
		case 8:
			g.do("ZRANGESTORE", g.key(), k, g.lexBound(), g.lexBound(), "BYLEX", g.options(g.limit(), opt("REV")))
		}
	})
}
