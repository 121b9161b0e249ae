package tcp

import "time"

// The states from FIN-WAIT-1 to LAST-ACK are established, with finQueued or finReceived.
type state uint8

const (
	synSent state = iota
	synReceived
	established
	timeWait
	closed
)

// A Conn is one connection. Its methods never wait.
//
//	sending    una ≤ nxt ≤ end        acknowledged, sent, written; a FIN follows end
//	receiving  read ≤ rcvNxt ≤ edge   read, arrived in order, offered
type Conn struct {
	// Owner is for the engine's owner, and nil in a connection that has just been accepted.
	Owner any
	e     *Engine
	control

	lent           []byte // all that is unread, while that is still in its frame
	sent, received ring
	recovery       *recovery   // nil while nothing seems lost
	reassembly     *reassembly // nil without a gap

	heard    time.Duration // from the peer
	deadline time.Duration // of the timer, or 0
	timedAt  time.Duration // when the segment that ends at timed was sent
	timed    seq
	origin   seq    // of sent, so that a reply to an idle connection does not wrap
	resentTo seq    // nxt at the last time-out
	wheelAt  uint32 // the tick at which the wheel looks at it
	index    int32  // in Engine.conns
	bulk     uint32 // bytes of long segments since the window grew

	challenged     uint16 // the period of the last challenge
	ackDue         bool   // a SYN, during the handshake
	duplicatesDue  uint8  // segments beyond a gap, from a peer without SACK
	backoff        uint8  // doublings of the time-out
	unanswered     uint8  // time-outs and keep-alives in a row
	isReady, isDue bool
	inWheel        bool
	timing         bool
	probed         bool // since the last progress
	unmeasured     bool // since the last probe
	probeDue       bool
	wantsRoom      bool
	synRefused     bool // in TIME-WAIT
}

// control is what a successor needs of a connection, besides its bytes.
type control struct {
	Route
	una, nxt, end       seq
	read, rcvNxt, edge  seq
	windowSeq           seq    // of the segment that set peerWindow
	peerWindow, maxPeer uint32 // now, and the largest so far
	cwnd, ssthresh      uint32
	// window is what is offered beyond read. reserved covers it, and any larger one offered earlier.
	window, reserved uint32
	srtt, rttvar     uint32 // in microseconds
	mss              uint16
	scale, peerScale uint8
	state            state

	sack, dialled          bool
	finQueued, finReceived bool
	closedFirst            bool // and so owes TIME-WAIT
	released               bool // by Close
	aborting               bool // the next Flush resets it
}

// Established reports whether the handshake has finished, and the connection has not ended.
func (c *Conn) Established() bool { return c.state == established }

// Ended reports whether nothing more can be sent or will arrive: the connection was reset or
// abandoned, or both sides have closed.
func (c *Conn) Ended() bool { return c.state >= timeWait || c.aborting }

// PeerClosed reports whether nothing will arrive beyond what is buffered.
func (c *Conn) PeerClosed() bool { return c.finReceived || c.Ended() }

// Released reports whether Close has been called, or the handshake is still the engine's business.
func (c *Conn) Released() bool { return c.released || c.state == synReceived && !c.dialled }

// Buffered returns the bytes that can be read.
func (c *Conn) Buffered() int {
	if c.finReceived {
		return c.rcvNxt.minus(c.read) - 1
	}
	return c.rcvNxt.minus(c.read)
}

// Take reads all that is buffered without a copy, if that is still in its frame, and otherwise
// returns nil. The bytes are the caller's until Flush.
func (c *Conn) Take() []byte {
	p := c.lent
	c.lent = nil
	c.read += seq(len(p))
	return p
}

// Read moves bytes to p, and returns their number.
func (c *Conn) Read(p []byte) int {
	n := min(len(p), c.Buffered())
	switch {
	case n == 0:
		return 0
	case len(c.lent) > 0:
		c.lent = c.lent[copy(p, c.lent):]
	default:
		c.received.read(p[:n], c.read)
	}
	c.read += seq(n)
	if c.Buffered() == 0 && c.reassembly == nil {
		c.e.rings.release(&c.received)
	}
	if (c.read+seq(c.window)).minus(c.edge) >= int(c.window/4) && !c.PeerClosed() {
		c.acknowledge() // the peer may be waiting for this window
	}
	return n
}

// Room returns how many bytes Write would take. If it has been asked, or Write has fallen short, Ready
// lists the connection when an acknowledgement makes more.
func (c *Conn) Room() int {
	if c.state != established || c.finQueued {
		return 0
	}
	c.wantsRoom = true
	size := max(len(c.sent), baseRing)
	// One that grows leaves as much to the others as it takes.
	for free := c.e.cfg.BufferLimit/2 - c.e.sending; size < maxRing && 4*size <= free; {
		size *= 2
	}
	return size - c.end.minus(c.una)
}

// Write queues bytes for the next Flush, and returns how many it has taken.
func (c *Conn) Write(p []byte) int {
	held := c.end.minus(c.una)
	if held+len(p) > baseRing || c.state != established || c.finQueued {
		p = p[:min(len(p), c.Room())]
	}
	if len(p) == 0 {
		return 0
	}
	if held == 0 {
		c.origin = c.end
	}
	if held+len(p) > len(c.sent) {
		c.growSent(held + len(p))
	}
	c.sent.write(c.end-c.origin, p)
	c.end += seq(len(p))
	c.flushSoon()
	return len(p)
}

func (c *Conn) growSent(n int) {
	c.e.sending += max(ringSize(n), baseRing) - max(len(c.sent), baseRing)
	c.e.rings.grow(&c.sent, c.una-c.origin, n)
}

func (c *Conn) releaseSent() {
	c.e.sending -= max(len(c.sent)-baseRing, 0)
	c.e.rings.release(&c.sent)
}

// CloseWrite sends a FIN after what has been written.
func (c *Conn) CloseWrite() {
	if c.state == established && !c.finQueued && !c.aborting {
		c.finQueued, c.closedFirst = true, !c.finReceived
		c.flushSoon()
	}
}

// Close gives the connection up. The engine goes on sending what has been written. As with a socket,
// the peer gets a reset if any of its bytes are left unread, or if it sends more.
func (c *Conn) Close() {
	if c.released {
		return
	}
	if c.Buffered() > 0 || c.state < established || c.e.stats.Closing >= int64(c.e.cfg.MaxClosing) {
		c.Abort()
	}
	c.CloseWrite()
	c.e.count(c, -1)
	c.released, c.Owner, c.heard = true, nil, c.e.now
	c.e.count(c, 1)
	c.discard()
}

// Abort has the next Flush send what it can, and then a reset.
func (c *Conn) Abort() {
	if c.state != closed {
		c.aborting = true
		c.flushSoon()
	}
}

// Unacknowledged returns how many of the written bytes the peer may not have.
func (c *Conn) Unacknowledged() int { return max(c.end.minus(c.una), 0) }

// discard drops what is unread.
func (c *Conn) discard() {
	c.read += seq(c.Buffered())
	c.lent, c.reassembly = nil, nil
	c.e.rings.release(&c.received)
}
