package tcp

import (
	"encoding/binary"
	"errors"
	"time"

	"github.com/wirekv/wirekv/internal/proto/ether"
)

// A saved connection is these, each as an unsigned varint:
//
//	the numbers of control.fields, and the bits of control.switches
//	the milliseconds since the peer was heard
//
// and then the 24 bytes of the link's header, the unacknowledged bytes and the unread bytes.
// Every later release must read that. What lay beyond a gap is left for the peer to send again.

var errDamaged = errors.New("tcp: the saved connection is damaged")

func (c *control) fields() []any {
	return []any{
		&c.local[0], &c.local[1], &c.remote[0], &c.remote[1], &c.ports, &c.linkLen, (*uint8)(&c.state),
		(*uint32)(&c.una), (*uint32)(&c.nxt), (*uint32)(&c.end), (*uint32)(&c.read), (*uint32)(&c.rcvNxt), (*uint32)(&c.edge),
		(*uint32)(&c.windowSeq), &c.peerWindow, &c.maxPeer, &c.cwnd, &c.ssthresh, &c.srtt, &c.rttvar, &c.mss, &c.scale, &c.peerScale,
	}
}

func (c *control) switches() [7]*bool {
	return [...]*bool{&c.sack, &c.dialled, &c.finQueued, &c.finReceived, &c.closedFirst, &c.released, &c.aborting}
}

// Save appends all that Restore needs. It follows a Flush.
func (c *Conn) Save(b []byte) []byte {
	for _, field := range c.fields() {
		switch p := field.(type) {
		case *uint8:
			b = binary.AppendUvarint(b, uint64(*p))
		case *uint16:
			b = binary.AppendUvarint(b, uint64(*p))
		case *uint32:
			b = binary.AppendUvarint(b, uint64(*p))
		case *uint64:
			b = binary.AppendUvarint(b, *p)
		}
	}
	var bits uint64
	for i, on := range c.switches() {
		if *on {
			bits |= 1 << i
		}
	}
	b = binary.AppendUvarint(binary.AppendUvarint(b, bits), uint64((c.e.now-c.heard)/time.Millisecond))
	b = append(b, c.link[:]...)
	unacknowledged, unread := c.savedLengths()
	return c.received.appendTo(c.sent.appendTo(b, c.una-c.origin, unacknowledged), c.read, unread)
}

func (c *Conn) savedLengths() (unacknowledged, unread int) {
	if c.state != established {
		return 0, c.Buffered()
	}
	return c.Unacknowledged(), c.Buffered()
}

func (r ring) appendTo(b []byte, at seq, n int) []byte {
	if n == 0 {
		return b
	}
	b = append(b, make([]byte, n)...)
	r.read(b[len(b)-n:], at)
	return b
}

// Restore adds a saved connection, whose frames go by via until a segment says otherwise.
func (e *Engine) Restore(saved []byte, via uint16) (*Conn, error) {
	c, sound := &Conn{e: e}, true
	number := func() uint64 {
		v, n := binary.Uvarint(saved)
		saved, sound = saved[max(n, 0):], sound && n > 0
		return v
	}
	for _, field := range c.fields() {
		switch p := field.(type) {
		case *uint8:
			*p = uint8(number())
		case *uint16:
			*p = uint16(number())
		case *uint32:
			*p = uint32(number())
		case *uint64:
			*p = number()
		}
	}
	bits := number()
	for i, on := range c.switches() {
		*on = bits&(1<<i) != 0
	}
	silent := time.Duration(min(number(), 1<<40)) * time.Millisecond
	unacknowledged, unread := c.savedLengths()
	if !sound || !c.plausible() || len(saved) != len(c.link)+unacknowledged+unread || c.state != closed && e.flows.find(&c.Flow) != nil {
		return nil, errDamaged
	}

	c.Via, c.window, c.reserved = via, baseRing, baseRing
	saved = saved[copy(c.link[:], saved):]
	if unread > 0 {
		c.keep(c.read, saved[unacknowledged:])
	}
	if c.state == closed {
		return c, nil
	}
	if unacknowledged > 0 {
		c.growSent(unacknowledged)
		c.sent.write(c.una, saved[:unacknowledged])
	}
	c.reserved = uint32(ringSize(max(c.edge.minus(c.read), baseRing)))
	e.promised += int(c.reserved - baseRing)
	e.add(c)
	c.heard -= silent
	if c.una != c.last() || c.aborting {
		c.flushSoon()
	}
	return c, nil
}

// plausible checks what memory safety and progress rest on.
func (c *Conn) plausible() bool {
	within := func(n, most int) bool { return 0 <= n && n <= most }
	offered := c.edge.minus(c.read)
	route := within(int(c.linkLen)-ether.MACsLen-2, ether.MaxTags*ether.TagLen) && c.mss >= minMSS && int(c.linkLen)+c.overhead()+int(c.mss) <= MaxFrame
	sending := within(c.nxt.minus(c.una), maxRing+1) && within(c.last().minus(c.nxt), maxRing+1) && c.Unacknowledged() <= maxRing &&
		c.peerScale <= maxScale && c.ssthresh > 0
	receiving := within(offered, maxRing) && within(c.Buffered(), offered) && (!c.released || c.Buffered() == 0) &&
		(c.scale == ourScale || c.scale == 0 && offered <= unscaledWindow)
	if !route || !sending || !receiving {
		return false
	}
	switch c.state {
	case synSent, synReceived:
		return c.nxt == c.una+1 && c.nxt == c.end && c.read == c.rcvNxt && offered <= baseRing && !c.finQueued && !c.finReceived &&
			(c.state == synSent && c.dialled || c.state == synReceived && c.cwnd > 0)
	case established:
		return c.cwnd > 0
	case timeWait:
		return c.una == c.last() && c.finQueued && c.finReceived
	}
	return c.state == closed
}
