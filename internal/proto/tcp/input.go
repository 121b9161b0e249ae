package tcp

import "time"

// challengeEvery spaces a connection's answers to empty segments that it drops, so that two confused
// ends do not keep each other busy (RFC 5961, 7).
const challengeEvery = 100 * time.Millisecond

// Input takes a segment. c is what Lookup has returned for it, at any time since the last Flush.
// The segment's frame must stay as it is until the next.
func (e *Engine) Input(s *Segment, c *Conn) {
	e.note(SegmentsIn)
	if c == nil || c.state == closed {
		c = e.Lookup(s) // an earlier segment may have opened it
	}
	switch {
	case c == nil:
		e.inputStray(s)
	case s.tooBig != 0:
		c.inputTooBig(s)
	default:
		c.input(s)
	}
}

// input follows RFC 9293, 3.10.7.4. A bare acknowledgement is taken even when the window is closed.
func (c *Conn) input(s *Segment) {
	const controls = syn | ack | rst
	if (c.state != established || s.flags&controls != ack || s.seq != c.rcvNxt) && !c.admit(s) {
		return
	}
	if !c.believes(s.ack) {
		c.challenge(s)
		return
	}
	c.follow(s)
	c.unanswered = 0
	if !c.released {
		c.heard = c.e.now
	}
	if !s.ack.before(c.una) {
		c.takeAck(s)
	}
	if len(s.payload) > 0 || s.flags&fin != 0 {
		c.takeData(s)
	}
	if c.finReceived && c.una.after(c.end) && c.state == established {
		c.finish()
	}
}

// believes reports whether the peer can have sent an acknowledgement (RFC 5961, 5).
func (c *Conn) believes(ack seq) bool { return !ack.after(c.nxt) && c.una.minus(ack) <= int(c.maxPeer) }

// follow has replies go back the way that s came.
func (c *Conn) follow(s *Segment) {
	c.Via, c.linkLen = s.Via, s.linkLen
	c.link = s.link
}

// admit deals with all but the next segment in order, and reports whether to go on with it.
func (c *Conn) admit(s *Segment) bool {
	opens := s.flags&(syn|ack|rst|fin) == syn
	switch {
	case c.state == synSent:
		c.inputSynSent(s)
	case c.state == synReceived && opens && s.seq+1 == c.rcvNxt:
		c.timing = false
		c.follow(s)
		c.acknowledge() // our answer was lost
	case c.state == timeWait && opens && !s.seq.before(c.rcvNxt) && c.e.cfg.Listen: // RFC 6191
		c.remove()
		c.e.accept(s, later(c.e.initialSeq(&s.Flow), c.nxt+maxRing))
	case c.state == synReceived && c.dialled && s.flags&(syn|ack|rst) == syn|ack && s.seq+1 == c.rcvNxt:
		c.inputSynSent(s) // both ends have dialled
	case c.state == timeWait && opens:
		c.synRefused = true
		c.challenge(s)
	case s.flags&rst != 0 && (s.seq == c.rcvNxt || c.finReceived && s.seq+1 == c.rcvNxt):
		// TIME-WAIT outlasts a reset (RFC 1337), unless it keeps a new connection out.
		if c.state != timeWait || c.synRefused {
			c.e.note(ResetsIn)
			c.remove()
		}
	case (s.seq + seq(s.length())).before(c.rcvNxt), s.seq.after(later(c.edge, c.rcvNxt)):
		c.inputOutside(s)
	case s.flags&(rst|syn) != 0: // RFC 5961, 3 and 4
		c.challenge(s)
	case s.flags&ack == 0:
		c.e.note(OutOfWindow)
	case c.state == synReceived && s.ack != c.nxt && !c.dialled && c.e.isCookie(s.ack-1, &c.Flow, c.rcvNxt-1):
		// One copy of the SYN has got a cookie, and a later one a place. The peer has taken the cookie.
		c.e.note(CookiesTaken)
		c.nxt, c.end, c.timing = s.ack, s.ack, false
		c.establish()
		return true
	case c.state == synReceived && s.ack != c.nxt:
		c.e.note(OutOfWindow)
		c.e.refuse(s)
	case c.state == synReceived:
		c.establish()
		return true
	case c.state == timeWait && s.flags&fin != 0:
		c.heard = c.e.now // our last acknowledgement was lost, so the wait starts again
		return true
	default:
		return true
	}
	return false
}

// inputOutside drops a segment that lies outside the window. A recent one still shows the way to the
// peer, which sends nothing newer while our acknowledgements go astray.
func (c *Conn) inputOutside(s *Segment) {
	if s.flags&rst != 0 {
		c.e.note(OutOfWindow)
		return
	}
	if s.flags&ack != 0 && c.rcvNxt-s.seq <= seq(c.reserved) && c.believes(s.ack) {
		c.follow(s)
	}
	c.challenge(s)
}

// challenge drops a segment, and tells the peer what we expect. That also answers its probes.
func (c *Conn) challenge(s *Segment) {
	c.e.note(OutOfWindow)
	period := uint16(c.e.now/challengeEvery) | 1<<15
	if len(s.payload) > 0 || period != c.challenged {
		c.challenged = period
		c.acknowledge()
	}
}

// acknowledge has the next Flush send a segment, even if it has no data.
func (c *Conn) acknowledge() {
	c.ackDue = true
	c.flushSoon()
}

// takeAck needs an acknowledgement from una to nxt.
func (c *Conn) takeAck(s *Segment) {
	acked, flight, window := s.ack.minus(c.una), c.nxt.minus(c.una), uint32(s.window)<<c.peerScale
	duplicate := acked == 0 && flight > 0 && s.length() == 0 && window == c.peerWindow // RFC 5681, 2
	if acked > 0 || !s.seq.before(c.windowSeq) {
		c.peerWindow, c.maxPeer, c.windowSeq = window, max(c.maxPeer, window), s.seq
	}
	if acked > 0 {
		c.measure(s.ack)
		c.una, c.deadline, c.probed, c.heard = s.ack, 0, false, c.e.now
		c.widenCongestion(acked, flight)
		// A request will be answered before the next Flush, which frees a small ring if it is not.
		if !c.una.before(c.end) && (len(s.payload) == 0 || len(c.sent) > smallRing) {
			c.releaseSent()
		}
		if c.wantsRoom {
			c.wantsRoom = false
			c.tell()
		}
	}
	if duplicate || c.recovery != nil || len(s.options) > 0 {
		c.detectLoss(s, acked, duplicate)
	}
	if c.una != c.last() {
		c.flushSoon()
	}
}

// last returns the number after all that is to be sent.
func (c *Conn) last() seq {
	if c.finQueued {
		return c.end + 1
	}
	return c.end
}

// finish follows when both FINs have been acknowledged, or theirs is about to be.
func (c *Conn) finish() {
	if !c.closedFirst {
		c.remove()
		return
	}
	c.setState(timeWait)
	c.heard = c.e.now
	c.tell()
}
