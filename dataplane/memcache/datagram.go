package memcache

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	"github.com/wirekv/wirekv/dataplane"
)

// minRoom holds any reply that carries neither a value nor statistics, so
// such replies are appended without a look at the capacity.
const minRoom = 512

// Prepare parses the first request of each datagram. Nearly always there is no
// other, and Answer has only to run it.
func (h *handler) Prepare(payloads [][]byte) {
	h.payloads = payloads
	h.verbose = h.server.verbosity.Load() >= maxVerbosity
	h.prepared = slices.Grow(h.prepared[:0], len(payloads))[:len(payloads)]
	p := parser{session: h.session, maxValue: h.config.MaxValue}
	for i, in := range payloads {
		r := &h.prepared[i]
		p.in, p.pos, p.retrieval.left, p.shortfall.searched = in, 0, 0, 0
		var whole bool
		switch {
		case len(in) == 0:
		case h.config.speaksBinary(in[0]):
			whole = p.binary(r, false)
		default:
			whole = p.text(r)
		}
		if !whole {
			*r = request{end: -1}
		}
	}
	h.prefetch(h.prepared)
}

func (h *handler) Answer(i int, room []byte, limit int) []byte {
	r, in := &h.prepared[i], h.payloads[i]
	if r.end != len(in) || r.cmd.syntax == adminSyntax || h.verbose {
		return h.answerAll(in, limit)
	}
	out := room[:0]
	if cap(out) < minRoom {
		out = h.datagram.grow(nil, minRoom)
	}
	first := in[0]
	if out = r.cmd.run(&h.datagram, r, out); len(out) > limit {
		return h.overLimit(first, r.opcode, r.opaque)
	}
	return out
}

// answerAll treats a datagram as a connection that ends with it.
func (h *handler) answerAll(in []byte, limit int) []byte {
	// Another server's answer to a reply is ERROR. Answering that in turn would
	// let one forged datagram keep two servers busy for ever.
	if bytes.HasPrefix(in, []byte("ERROR")) {
		return nil
	}
	c := &h.datagram
	*c = conversation{handler: h, connectionless: true}
	out := h.spill[:0]
	limit = min(limit, math.MaxInt-1)
	for rest, next := in, dataplane.NeedRoom; next == dataplane.NeedRoom && len(out) <= limit; {
		var n int
		n, out, next = c.feed(rest, out, limit+1)
		rest = rest[n:]
	}
	h.spill = out
	switch {
	case len(out) <= limit:
		return out
	case len(in) < headerSize:
		return h.overLimit(in[0], 0, 0)
	}
	return h.overLimit(in[0], in[1], binary.BigEndian.Uint32(in[12:]))
}

func (h *handler) overLimit(first, opcode byte, opaque uint32) []byte {
	out := h.datagram.grow(nil, minRoom)
	if h.config.speaksBinary(first) {
		return appendStatus(out, &request{opcode: opcode, opaque: opaque}, statusTooLarge)
	}
	return append(out, "SERVER_ERROR reply too large for UDP\r\n"...)
}
