package load

import (
	"math/rand/v2"
	"time"

	"github.com/wirekv/wirekv/internal/proto/tcp"
)

// segments is a transport that runs TCP itself, over AF_XDP. handshakes.go opens and closes it.
//
// A reply that fits a segment is checked in its frame. Its acknowledgement rides on the next request
// (delayedacks.go).
type segments struct {
	rings
	engine *tcp.Engine
	epoch  time.Time
	now    time.Duration // since epoch, at the last input
	conns  []*tcp.Conn   // the Owner of each is its index

	parsed   []tcp.Segment
	found    []*tcp.Conn
	readable []int32
	unread   []int32 // had news before the run began
	failure  error   // of the rings
	loss     frameLoss
	delayed  delayedAcks
}

// frameLoss picks the frames to drop on purpose.
type frameLoss struct {
	below  uint64 // a share of 2^63
	random rand.PCG
}

func (l *frameLoss) drops() bool { return l.below > 0 && l.random.Uint64()>>1 < l.below }

func (s *segments) write(i int32, b []byte) (n int, open bool) {
	c := s.conns[i]
	s.delayed.setResting(i, false)
	return c.Write(b), !c.Ended()
}

// flush leaves to the next turn what finds no frame.
func (s *segments) flush() error {
	s.engine.Flush(s)
	s.release(s.now)
	if err := s.transmit(); err != nil {
		return err
	}
	return s.failure
}

// Frame and Send are the engine's tcp.Link.
func (s *segments) Frame(uint16) []byte {
	frame := s.next()
	if frame == nil && s.failure == nil {
		s.failure = s.transmit()
		frame = s.next()
	}
	if frame == nil {
		return nil
	}
	return frame[:tcp.MaxFrame]
}

func (s *segments) Send(via uint16, n int) {
	if !s.delayed.hold(via, s.next()[:n], s.now) && !s.loss.drops() {
		s.queue(n)
	}
}

func (s *segments) ready() []int32 {
	s.input()
	s.readable, s.unread = append(s.readable[:0], s.unread...), nil
	for _, c := range s.engine.Ready() {
		if i, owned := c.Owner.(int32); owned {
			s.readable = append(s.readable, i)
		}
	}
	return s.readable
}

// input takes a damaged frame for a lost one.
func (s *segments) input() {
	s.now = time.Since(s.epoch)
	s.engine.Advance(s.now)
	n := 0
	for _, frame := range s.arrivals() {
		if !s.loss.drops() && s.parsed[n].Parse(frame) == nil {
			n++
		}
	}
	s.engine.LookupAll(s.parsed[:n], s.found)
	for i := range n {
		s.parsed[i].Via = noVia
		if c := s.found[i]; c != nil {
			s.parsed[i].Via = c.Via
		}
		s.engine.Input(&s.parsed[i], s.found[i])
	}
}

func (s *segments) take(i int32) []byte {
	if c := s.conns[i]; !c.PeerClosed() {
		return c.Take()
	}
	return nil
}

// read leaves nothing behind, since no window is larger than readRoom.
func (s *segments) read(i int32, room []byte) (n int, open bool) {
	c := s.conns[i]
	return c.Read(room), !c.PeerClosed()
}

func (s *segments) rest(i int32) { s.delayed.setResting(i, true) }

func (s *segments) finish() error {
	s.engine.Flush(s)
	s.release(never)
	return s.flush()
}

func (s *segments) hangUp(i int32) {
	s.delayed.setResting(i, false)
	s.conns[i].Abort()
	s.conns[i].Close()
}
