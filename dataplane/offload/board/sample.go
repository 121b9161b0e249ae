package board

import (
	"bytes"
	"math/rand/v2"
	"strconv"

	"github.com/wirekv/wirekv/internal/netfpga"
)

// A sample is a request that came to the host by UDP. It has room for the
// longest read that the board can answer.
type sample struct {
	length int
	bytes  [640]byte
}

// Sample is shown batches of datagram requests, from which the board's copies
// are chosen. It takes one of each, so its share falls as the load rises.
func (b *Board) Sample(requests [][]byte) {
	if len(requests) == 0 || len(b.samples) == cap(b.samples) {
		return
	}
	var s sample
	if request := requests[rand.IntN(len(requests))]; len(request) <= len(s.bytes) {
		s.length = copy(s.bytes[:], request)
		select {
		case b.samples <- s:
		default:
		}
	}
}

// parseRead returns what a request reads, if the board would understand it. A
// member is the entry's Value.
func parseRead(request []byte) (e netfpga.Entry, ok bool) {
	if line, ok := bytes.CutPrefix(request, []byte("get ")); ok {
		e.Key, ok = bytes.CutSuffix(line, []byte("\r\n"))
		return e, ok && len(e.Key) > 0 && !bytes.ContainsFunc(e.Key, func(r rune) bool { return r <= ' ' })
	}
	count, rest, ok := cutLength(request, '*')
	var args [3][]byte
	for i := 0; ok && i < min(count, len(args)); i++ {
		var n int
		if n, rest, ok = cutLength(rest, '$'); ok {
			args[i] = rest[:min(n, len(rest))]
			rest, ok = bytes.CutPrefix(rest[len(args[i]):], []byte("\r\n"))
		}
	}
	is := func(name string, arity int) bool { return count == arity && bytes.EqualFold(args[0], []byte(name)) }
	switch {
	case !ok || len(rest) > 0:
	case is("GET", 2):
		return netfpga.Entry{Kind: netfpga.String, Key: args[1]}, true
	case is("HGET", 3):
		return netfpga.Entry{Kind: netfpga.Field, Key: args[1], Field: args[2]}, true
	case is("SISMEMBER", 3):
		return netfpga.Entry{Kind: netfpga.Member, Key: args[1], Value: args[2]}, true
	}
	return e, false
}

func cutLength(b []byte, mark byte) (n int, rest []byte, ok bool) {
	line, rest, ok := bytes.Cut(b, []byte("\r\n"))
	if !ok || len(line) < 2 || line[0] != mark {
		return 0, nil, false
	}
	length, err := strconv.ParseUint(string(line[1:]), 10, 16)
	return int(length), rest, err == nil
}
