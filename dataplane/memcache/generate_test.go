package memcache

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
)

// A generator makes random commands, sound and malformed, on a few keys. It
// keeps clear of the differences in docs/compatibility.md, which the
// transcripts cover.
type generator struct {
	*rand.Rand
	// cas returns the server's own number for the nth latest CAS value it gave.
	cas func(nth int) uint64
}

func newGenerator(seed uint64, cas func(int) uint64) generator {
	return generator{rand.New(rand.NewPCG(seed, 2)), cas}
}

func pick[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) rarely() bool { return g.IntN(25) == 0 }

// mostly returns usual, or now and then one of odd.
func (g generator) mostly(usual string, odd ...string) string {
	if g.rarely() {
		return pick(g, odd...)
	}
	return usual
}

func (g generator) key() string {
	return g.mostly(pick(g, "a", "b", "counter"), "noreply", "\x10\x7f\xff", "a\tb", strings.Repeat("k", maxKey))
}

func (g generator) anyKey() string { return g.mostly(g.key(), strings.Repeat("k", maxKey+1)) }

// Numbers stay below 2⁶³. For a larger one memcached looks for a minus sign past
// the end of the value, and its answer depends on what was there before.
func (g generator) value() string {
	return g.mostly(pick(g, "", "0", "7", "99", "100", "9000000000000000000", "text"),
		"18446744073709551616", "-5", "+5", " 12", "12 ", "12 x", "1x", "007", "a\r\nb", strings.Repeat("v", 3000))
}

func (g generator) exptime() string {
	return g.mostly(pick(g, "0", "0", "1000", "5000"), "-1", "2592001", "2592000", "+1000", "x", "1e3", "-")
}

func (g generator) number() string {
	return g.mostly(pick(g, "0", "1", "5", "100"), "4294967295", "+3", "03", "-1", "x", "99999999999999999999")
}

func (g generator) someCAS() uint64 {
	nth := g.IntN(3)
	if g.rarely() {
		return pick[uint64](g, 0, 1<<63)
	}
	return g.cas(nth)
}

// line joins words, sometimes with odd spacing.
func (g generator) line(words ...string) string {
	words = slices.DeleteFunc(words, func(w string) bool { return w == "" })
	return g.mostly("", " ") + strings.Join(words, g.mostly(" ", "  ")) + g.mostly("\r\n", "\n", " \r\n")
}

func (g generator) noreply() string {
	return g.mostly(pick(g, "", "", "", "noreply"), "junk", "a noreply")
}

func (g generator) block(value string) string { return value + g.mostly("\r\n", "XX\r\n", "\rX\r\n") }

func isNumber(word string) bool {
	_, err := strconv.ParseInt(word, 10, 64)
	return err == nil
}

// text returns a classic command. Those that memcached answers differently in
// the middle of a pipeline are made only if first.
func (g generator) text(first bool) string {
	switch n := g.IntN(100); {
	case n < 30:
		words := []string{pick(g, "get", "gets", "gets", "gat", "gats")}
		if words[0][1] == 'a' {
			words = append(words, g.exptime())
		}
		if first && g.rarely() {
			words = append(words, strings.Repeat("k", maxKey+1))
		}
		for range pick(g, 0, 1, 1, 1, 1, 2, 3, 70) {
			words = append(words, g.key())
		}
		return g.line(words...)
	case n < 65:
		name, value, cas := pick(g, "set", "set", "set", "add", "replace", "append", "prepend", "cas", "cas"), g.value(), ""
		if name == "cas" {
			cas = g.mostly(fmt.Sprint(g.someCAS()), "x")
		}
		length := g.mostly(fmt.Sprint(len(value)), "-1", "x")
		key, flags, exptime, noreply := g.anyKey(), g.number(), g.exptime(), g.noreply()
		if len(key) > maxKey || !isNumber(flags) || flags == "-1" || !isNumber(exptime) || cas == "x" || noreply == "a noreply" {
			length = "x" // after a length, 1.6.18 runs a refused command's data
		}
		return g.line(name, key, flags, exptime, length, cas, noreply) + g.block(value)
	case n < 80 && first:
		return g.line(pick(g, "incr", "decr"), g.anyKey(), g.number(), g.noreply())
	case n < 87:
		return g.line("touch", g.anyKey(), g.exptime(), g.noreply())
	case n < 95:
		return g.line("delete", g.anyKey(), g.mostly("", "0", "1"), g.noreply())
	case n < 96:
		return g.line("flush_all", pick(g, "", "0", "x", "-1"), pick(g, "", "noreply"))
	}
	return g.line(pick(g, "", "bogus", "GET", "gett", "set", "incr", "delete", "touch", "verbosity", "mz"), pick(g, "", "a"))
}

func (g generator) meta(first bool) string {
	if g.IntN(8) == 0 {
		return g.text(false)
	}
	name := pick(g, "mg", "mg", "mg", "ms", "ms", "md", "ma")
	if name == "ma" && !first {
		name = "mg"
	}
	key, flags := g.anyKey(), []string{}
	offer := func(oneIn int, flag string) {
		if g.IntN(oneIn) == 0 {
			flags = append(flags, flag)
		}
	}
	// When a number grows, memcached forgets the item's marks and the T flag. So
	// only one key is counted, and it is never marked.
	if name == "ma" {
		key = "counter"
	}
	// The mg of memcached echoes a key the way it was stored, not as it was asked for.
	coded, markable := g.IntN(8) == 0, key != "counter"
	if coded {
		if name != "ma" {
			key = pick(g, "\x00 \n", "coded")
		}
		key = g.mostly(base64.StdEncoding.EncodeToString([]byte(key)), "abc", "!!!!")
		flags = append(flags, "b")
	}
	if !coded || name != "mg" {
		offer(3, "k")
	}
	offer(3, "O"+pick(g, "", "1", strings.Repeat("o", maxOpaque-1)))
	offer(20, "Pproxy")
	offer(40, pick(g, "!", "k k", "Tx", "Fx", "Cx", "Dx", "Jx", "M", "MZZ", "MZ"))
	ttl := func() string { return pick(g, "0", "1000", "5000") }
	cas := fmt.Sprint("C", g.someCAS())
	switch name {
	case "mg":
		for _, flag := range []string{"c", "f", "s", "t", "v", "l"} {
			offer(2, flag)
		}
		offer(6, "q")
		offer(6, "u")
		offer(6, "T"+ttl())
		offer(6, "N"+ttl())
		offer(6, "R"+pick(g, "0", "500", "3000", "9000"))
	case "ms":
		offer(6, "q")
		offer(2, "c")
		offer(3, cas)
		offer(3, "I")
		offer(3, "F"+g.number())
		offer(3, "T"+g.exptime())
		offer(2, "M"+pick(g, "S", "E", "R", "A", "P"))
	case "md":
		offer(6, "q")
		offer(4, cas)
		offer(2, "I")
		offer(3, "T"+g.exptime())
	case "ma":
		offer(2, "v")
		offer(2, "c")
		offer(4, cas)
		offer(2, "D"+g.number())
		offer(2, "J"+g.number())
		offer(2, pick(g, "MI", "M+", "MD", "M-", "MD T"+ttl()))
		flags = append(flags, pick(g, "", "q", "N"+ttl()))
	}
	if !markable && name != "ma" {
		flags = slices.DeleteFunc(flags, func(flag string) bool { return strings.Contains("INR", flag[:1]) })
	}
	g.Shuffle(len(flags), func(i, j int) { flags[i], flags[j] = flags[j], flags[i] })
	switch name {
	case "ma":
		offer(2, "t")
	case "ms":
		value := g.value()
		length := g.mostly(fmt.Sprint(len(value)), "-1", "x")
		if len(key) > maxKey {
			length = "x" // as in text
		}
		return g.line(append([]string{name, key, length}, flags...)...) + g.block(value)
	}
	return g.line(append([]string{name, key}, flags...)...)
}

func (g generator) binary(first bool) string {
	be32 := func(n uint32) string { return string(binary.BigEndian.AppendUint32(nil, n)) }
	be64 := func(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }
	key, value, cas := g.mostly(g.key(), "with space\r\n\x00"), g.value(), g.someCAS()
	if g.IntN(4) > 0 {
		cas = 0
	}
	exptime := be32(pick[uint32](g, 0, 0, 0, 1000, 5000, 2592000, 2592001))
	switch n := g.IntN(100); {
	case n < 25:
		return packet(pick[byte](g, 0x00, 0x09, 0x0c, 0x0d), cas, "", key, "")
	case n < 50:
		return packet(pick[byte](g, 0x01, 0x01, 0x02, 0x03, 0x11, 0x12, 0x13), cas, be32(g.Uint32())+exptime, key, value)
	case n < 60:
		return packet(pick[byte](g, 0x0e, 0x0f, 0x19, 0x1a), cas, "", key, value)
	case n < 78 && first:
		extras := be64(pick[uint64](g, 0, 1, 95, 1<<40)) + be64(pick[uint64](g, 0, 100)) + pick(g, exptime, be32(1<<32-1))
		return packet(pick[byte](g, 0x05, 0x06, 0x15, 0x16), cas, extras, key, "")
	case n < 88:
		return packet(pick[byte](g, 0x1c, 0x1d, 0x1e, 0x23, 0x24), cas, exptime, key, "")
	case n < 96:
		return packet(pick[byte](g, 0x04, 0x14), cas, "", key, "")
	case n < 97:
		return packet(pick[byte](g, 0x08, 0x18), 0, pick(g, "", be32(0)), "", "")
	}
	return packet(pick[byte](g, 0x1b, 0x1f, 0x30, 0xff), 0, "", "", value)
}

// pipeline returns a few commands in a row.
func (g generator) pipeline(command func(generator, bool) string) string {
	request := command(g, true)
	for range pick(g, 0, 0, 1, 2, 5, 40) {
		request += command(g, false)
	}
	return request
}
