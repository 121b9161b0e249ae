package load

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/tools/internal/mctext"
)

// streams carries requests over TCP connections. A connection that breaks is
// counted and not replaced.
type streams struct {
	*run
	poller  *poller
	conns   []conn
	open    int
	idle    fifo[*conn] // those with room for a request
	dirty   []*conn     // those with bytes to send
	scratch []byte
	checked int // the last connection that expire looked at
}

type conn struct {
	fd          int // -1 once closed
	ring        []pending
	head, count int
	in, out     []byte
	written     int // of out
	idle, dirty bool
}

func dialStreams(ctx context.Context, r *run) (carrier, error) {
	// Taking few connections a turn lets the server start on their next
	// requests while the others are read.
	p, err := newPoller(8)
	if err != nil {
		return nil, err
	}
	s := &streams{run: r, poller: p, conns: make([]conn, r.Flows), idle: newFIFO[*conn](r.Flows), scratch: make([]byte, 256<<10)}
	room := r.idRoom(r.Flows * r.Depth)
	for i := range s.conns {
		fd, err := p.dial(ctx, "tcp", r.Target, i)
		if err != nil {
			s.conns = s.conns[:i]
			s.close()
			return nil, err
		}
		c := &s.conns[i]
		*c = conn{fd: fd, ring: make([]pending, r.Depth), idle: true}
		for j := range c.ring {
			c.ring[j].IDs = room()
		}
		s.idle.push(c)
		s.open++
	}
	return s, nil
}

func (s *streams) issue(due time.Duration) bool {
	for s.idle.len() > 0 && s.idle.front().fd < 0 {
		s.idle.pop()
	}
	if s.idle.len() == 0 {
		return false
	}
	c := s.idle.front()
	p := &c.ring[(c.head+c.count)%len(c.ring)]
	p.Draw(s.Source)
	p.due, p.sent = due, s.now
	c.out = p.Append(c.out, s.Items)
	c.count++
	s.Sent++
	if !c.dirty {
		c.dirty, s.dirty = true, append(s.dirty, c)
	}
	// A closed loop fills one pipeline at a time; a fixed rate takes the
	// connections in turn.
	if c.count == len(c.ring) {
		s.idle.pop().idle = false
	} else if s.Rate > 0 {
		s.idle.push(s.idle.pop())
	}
	return true
}

func (s *streams) flush() error {
	blocked := s.dirty[:0]
	for _, c := range s.dirty {
		if c.fd < 0 {
			continue
		}
		n, err := send(c.fd, c.out[c.written:])
		if err != nil && !errors.Is(err, unix.EAGAIN) {
			s.drop(c)
			continue
		}
		c.written += n
		// Moving the rest down only once half has gone keeps that work linear.
		if c.written >= len(c.out)/2 {
			c.out, c.written = append(c.out[:0], c.out[c.written:]...), 0
		}
		if c.dirty = len(c.out) > 0; c.dirty {
			blocked = append(blocked, c)
		}
	}
	s.dirty = blocked
	return nil
}

func (s *streams) receive() (bool, error) {
	events := s.poller.ready()
	for _, event := range events {
		c := &s.conns[event.Fd]
		n, err := recv(c.fd, s.scratch)
		if errors.Is(err, unix.EAGAIN) {
			continue
		}
		s.tick()
		if n == 0 || !s.judge(c, s.scratch[:n]) {
			s.drop(c)
		} else if !c.idle && c.count < len(c.ring) {
			c.idle = true
			s.idle.push(c)
		}
	}
	return len(events) > 0, nil
}

// judge checks the replies in data, and reports whether the connection is
// still in step.
func (s *streams) judge(c *conn, data []byte) bool {
	if len(c.in) > 0 {
		c.in = append(c.in, data...)
		data = c.in
	}
	for len(data) > 0 {
		if c.count == 0 {
			s.Wrong++
			return false
		}
		p := &c.ring[c.head]
		n, verdict := p.Check(data, s.Items)
		data = data[n:]
		if verdict == mctext.Partial {
			break
		}
		s.answered(p, verdict)
		c.head, c.count = (c.head+1)%len(c.ring), c.count-1
		if verdict == mctext.Garbled {
			return false
		}
	}
	c.in = append(c.in[:0], data...)
	return true
}

// expire looks at a few connections a call, so that thousands cause no hiccup.
func (s *streams) expire() {
	for range min(len(s.conns), 64) {
		s.checked = (s.checked + 1) % len(s.conns)
		if c := &s.conns[s.checked]; c.count > 0 && s.now-c.ring[c.head].sent > s.Timeout {
			s.drop(c)
		}
	}
}

func (s *streams) drop(c *conn) {
	s.poller.hangUp(c.fd)
	s.Lost += uint64(c.count)
	s.Disconnects++
	c.fd, c.count = -1, 0
	s.open--
	s.severed = s.open == 0
}

func (s *streams) nap() { s.poller.nap() }

func (s *streams) close() {
	for i := range s.conns {
		if fd := s.conns[i].fd; fd >= 0 {
			s.poller.hangUp(fd)
		}
	}
	s.poller.close()
}
