package tcp

import "slices"

// Flush sends what is due. The frames given to Input are free again from its first call of the link.
// It reports false if the link has run out of frames, so that another Flush must follow.
func (e *Engine) Flush(link Link) bool {
	for _, c := range e.due {
		if len(c.lent) > 0 {
			c.keep(c.read+seq(len(c.lent)), nil)
		}
	}
	for i := range e.answers {
		e.sendAnswer(link, &e.answers[i]) // without a frame it is dropped, and the peer asks again
	}
	e.answers = e.answers[:0]
	for i, c := range e.due {
		if !c.output(link) {
			// It goes last, so that one long reply does not keep the others waiting.
			e.due = append(slices.Delete(e.due, 0, i+1), c)
			return false
		}
		c.isDue = false
	}
	clear(e.due)
	e.due = e.due[:0]
	return true
}

// sendAnswer reports whether there was a frame.
func (e *Engine) sendAnswer(link Link, a *answer) bool {
	frame := link.Frame(a.Via)
	if frame == nil {
		return false
	}
	if a.flags&syn != 0 {
		a.optionsLen = uint8(len(a.offer.appendTo(a.body(frame)[:0])))
	} else {
		e.note(ResetsOut)
	}
	e.note(SegmentsOut)
	link.Send(a.Via, a.seal(frame, a.header, int(a.optionsLen)))
	return true
}

// output reports false if it has run out of frames. It can then be called again.
func (c *Conn) output(link Link) bool {
	if c.sent != nil && !c.una.before(c.end) {
		c.releaseSent()
	}
	done := true
	switch {
	case c.state == closed:
		return true
	case c.state >= established:
		done = c.sendAcks(link) && c.resend(link) && c.sendNew(link) && (!c.ackDue || c.send(link, c.nxt, 0))
	case c.ackDue && !c.aborting:
		done = c.sendSyn(link)
	}
	if c.aborting {
		return done && c.sendReset(link)
	}
	if c.deadline == 0 && c.una != c.last() {
		c.startTimer()
	}
	return done
}

// sendReset ends c, once there is a frame. An idle peer would learn of that in no other way.
func (c *Conn) sendReset(link Link) bool {
	a := answer{Route: c.Route, header: header{seq: c.nxt, ack: c.rcvNxt, flags: rst | ack}}
	if c.state != synSent && c.state != timeWait && !c.e.sendAnswer(link, &a) {
		return false
	}
	c.remove()
	return true
}

func (c *Conn) sendSyn(link Link) bool {
	a := answer{c.Route, header{seq: c.una, ack: c.rcvNxt, flags: syn | ack, window: baseRing}, c.ourOffer()}
	if c.state == synSent {
		a.flags = syn
	}
	if c.deadline == 0 && c.backoff == 0 {
		c.timing, c.timed, c.timedAt = true, c.nxt, c.e.now
	}
	c.ackDue = !c.e.sendAnswer(link, &a)
	return !c.ackDue
}

// sendAcks reports a gap. That takes segments without data: a peer counts no others as duplicates,
// and a full segment has no room for the option.
func (c *Conn) sendAcks(link Link) bool {
	for c.reassembly != nil && (c.ackDue || c.duplicatesDue > 0) {
		if !c.send(link, c.nxt, 0) {
			return false
		}
		c.duplicatesDue = max(c.duplicatesDue, 1) - 1
	}
	return true
}

// resend sends what is taken for lost, and probes.
func (c *Conn) resend(link Link) bool {
	if c.probeDue {
		if !c.sendProbe(link) {
			return false
		}
		c.probeDue = false
	}
	for r := c.recovery; r != nil && r.active; r.force = false {
		gap := r.sacked.gap(r.next, r.top)
		n := min(gap.to.minus(gap.from), int(c.mss))
		if n == 0 || !r.force && c.inNetwork()+n > int(c.cwnd) {
			break
		}
		if !c.sendAgain(link, gap.from, n) {
			return false
		}
		r.next = gap.from + seq(n)
	}
	return true
}

// sendProbe draws an acknowledgement. With nothing in flight it sends an old number and no data, which
// serves as a keep-alive and as a probe of a closed window.
func (c *Conn) sendProbe(link Link) bool {
	n := min(c.nxt.minus(c.una), int(c.mss))
	switch {
	case n == 0:
		return c.sendOld(link, c.una-1, 0)
	case c.recovery != nil:
		return c.sendAgain(link, c.una, n)
	}
	return c.sendAgain(link, c.nxt-seq(n), n)
}

// sendOld leaves an acknowledgement due. A peer that has the segment ignores the one in it, and a
// path that has lost the segment may do so again.
func (c *Conn) sendOld(link Link, from seq, n int) bool {
	ackDue := c.ackDue
	sent := c.send(link, from, n)
	c.ackDue = ackDue
	return sent
}

func (c *Conn) sendAgain(link Link, from seq, n int) bool {
	if !c.sendOld(link, from, n) {
		return false
	}
	c.timing = false // Karn's rule
	c.e.note(Retransmitted)
	return true
}

// sendNew sends what both windows allow. It cuts a segment short for the peer's window only when
// nothing is in flight (RFC 9293, 3.8.6.2.1).
func (c *Conn) sendNew(link Link) bool {
	for last := c.last(); c.nxt != last; {
		idle := c.una == c.nxt
		n := min(c.end.minus(c.nxt), int(c.mss))
		if usable := (c.una + seq(c.peerWindow)).minus(c.nxt); n > usable {
			if !idle || usable <= 0 {
				break
			}
			n = usable
		}
		if idle {
			if c.deadline != 0 {
				c.deadline, c.backoff = 0, 0 // those were for a closed window
			}
			if c.cwnd > c.initialWindow() && c.e.now-c.timedAt > c.timeout() {
				c.cwnd = c.initialWindow() // RFC 5681, 4.1
			}
		} else if c.inNetwork()+n > int(c.cwnd) {
			break
		}
		if c.nxt+seq(n) == c.end && c.finQueued {
			n++
		}
		if !c.send(link, c.nxt, n) {
			return false
		}
		c.nxt += seq(n)
		if !c.timing {
			c.timing, c.timed, c.timedAt = true, c.nxt, c.e.now
		}
	}
	return true
}

// send sends n sequence numbers, of which the last may be the FIN.
func (c *Conn) send(link Link, from seq, n int) bool {
	frame := link.Frame(c.Via)
	if frame == nil {
		return false
	}
	h := header{seq: from, ack: c.rcvNxt, flags: ack, window: c.offerWindow()}
	body := c.body(frame)
	if n > 0 && from+seq(n) == c.end+1 {
		h.flags |= fin
		n--
	}
	switch {
	case n > 0:
		c.sent.read(body[:n], from-c.origin)
		if from+seq(n) == c.end {
			h.flags |= psh
		}
	case c.reassembly != nil && c.sack:
		n = len(c.reassembly.appendBlocks(body[:0]))
		h.optionsLen = uint8(n)
	}
	link.Send(c.Via, c.seal(frame, h, n))
	c.e.note(SegmentsOut)
	c.ackDue = false
	return true
}
