package tcp

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/wirekv/wirekv/internal/proto/checksum"
	"github.com/wirekv/wirekv/internal/proto/ether"
)

const (
	icmpLen   = 8
	headerLen = 20 // of TCP, without options

	protoICMP   = 1
	protoTCP    = 6
	protoICMPv6 = 58
)

type flags uint8

const (
	fin flags = 1 << iota
	syn
	rst
	psh
	ack
)

// The errors of Parse.
var (
	ErrUnsupported = errors.New("tcp: not TCP, or fragmented, or with IP options")
	ErrMalformed   = errors.New("tcp: truncated, or its lengths disagree")
	ErrChecksum    = errors.New("tcp: wrong checksum")
)

// A seq is a sequence number. They wrap, so only near ones can be compared.
type seq uint32

func (a seq) minus(b seq) int   { return int(int32(a - b)) }
func (a seq) before(b seq) bool { return a.minus(b) < 0 }
func (a seq) after(b seq) bool  { return a.minus(b) > 0 }

func earlier(a, b seq) seq {
	if a.before(b) {
		return a
	}
	return b
}

func later(a, b seq) seq {
	if a.after(b) {
		return a
	}
	return b
}

// A Segment is a frame that has arrived. It points into that frame.
type Segment struct {
	Route
	seq, ack seq
	flags    flags
	window   uint16
	// tooBig is the MTU in a router's report on the segment of ours that started at seq. It is 0
	// in a real segment.
	tooBig           uint16
	options, payload []byte
}

// length returns how many sequence numbers s takes.
func (s *Segment) length() int { return len(s.payload) + int(s.flags&fin) + int(s.flags&syn>>1) }

// Parse reads a TCP segment, or an ICMP message which says that one was too big. Besides a right
// TCP checksum it accepts the sum of the pseudo-header alone. A sender leaves that for its device to
// complete, and virtual devices such as veth deliver it as it is.
func (s *Segment) Parse(frame []byte) error {
	if len(frame) < ether.MACsLen+2+ether.IPv4Len+headerLen {
		return ErrMalformed
	}
	kind, at := ether.Packet(frame)
	if kind != ether.TypeIPv4 && kind != ether.TypeIPv6 {
		return ErrUnsupported
	}
	s.link, s.linkLen = [len(s.link)]byte(frame), uint8(at)
	packet := frame[at:]
	protocol, start, end, err := s.parseIP(packet, kind == ether.TypeIPv6)
	switch {
	case err != nil:
		return err
	case protocol != protoTCP:
		return s.parseICMP(protocol, packet, start, end)
	case end > len(packet) || end-start < headerLen:
		return ErrMalformed
	}

	segment := packet[start:end]
	h := (*[headerLen]byte)(segment)
	offset := int(h[12]>>4) * 4
	if offset < headerLen || offset > len(segment) {
		return ErrMalformed
	}
	pseudo := s.pseudoSum(protoTCP, len(segment))
	if binary.LittleEndian.Uint16(h[16:]) != checksum.Fold(pseudo) && checksum.Fold(checksum.Sum(segment, pseudo)) != 0xffff {
		return ErrChecksum
	}
	s.ports = uint64(binary.BigEndian.Uint32(h[0:])) | s.ports&isIPv6
	s.seq, s.ack = seq(binary.BigEndian.Uint32(h[4:])), seq(binary.BigEndian.Uint32(h[8:]))
	s.flags, s.window, s.tooBig = flags(h[13]), binary.BigEndian.Uint16(h[14:]), 0
	s.options, s.payload = segment[headerLen:offset], segment[offset:len(segment):len(segment)]
	return nil
}

// parseIP takes the addresses from a packet that was sent to us. It returns where the packet's body
// starts, and where the header says that it ends.
func (f *Flow) parseIP(packet []byte, v6 bool) (protocol byte, start, end int, err error) {
	le := binary.LittleEndian
	if v6 {
		if len(packet) < ether.IPv6Len {
			return 0, 0, 0, ErrMalformed
		}
		ip := (*[ether.IPv6Len]byte)(packet)
		if ip[0]>>4 != 6 {
			return 0, 0, 0, ErrUnsupported
		}
		f.remote[0], f.remote[1] = le.Uint64(ip[8:]), le.Uint64(ip[16:])
		f.local[0], f.local[1], f.ports = le.Uint64(ip[24:]), le.Uint64(ip[32:]), isIPv6
		return ip[6], ether.IPv6Len, ether.IPv6Len + int(binary.BigEndian.Uint16(ip[4:])), nil
	}
	if len(packet) < ether.IPv4Len {
		return 0, 0, 0, ErrMalformed
	}
	ip := (*[ether.IPv4Len]byte)(packet)
	if ip[0] != ether.PlainIPv4 || binary.BigEndian.Uint16(ip[6:])&ether.FragmentBits != 0 {
		return 0, 0, 0, ErrUnsupported
	}
	from, to := checksum.Word(ip[12:]), checksum.Word(ip[16:])
	if checksum.Fold(from+to+checksum.Word(ip[0:])+checksum.Word(ip[4:])+checksum.Word(ip[8:])) != 0xffff {
		return 0, 0, 0, ErrChecksum
	}
	f.remote[0], f.remote[1], f.local[0], f.local[1], f.ports = from, 0, to, 0, 0
	return ip[9], ether.IPv4Len, int(binary.BigEndian.Uint16(ip[2:])), nil
}

// parseICMP reads "fragmentation needed" and "packet too big", which quote the start of our segment.
func (s *Segment) parseICMP(protocol byte, packet []byte, start, end int) error {
	v6 := s.v6()
	if v6 && protocol != protoICMPv6 || !v6 && protocol != protoICMP {
		return ErrUnsupported
	}
	if end > len(packet) || end-start < icmpLen {
		return ErrMalformed
	}
	message, pseudo, tooBig := packet[start:end], uint64(0), [2]byte{3, 4}
	if v6 {
		pseudo, tooBig = s.pseudoSum(protoICMPv6, len(message)), [2]byte{2, 0}
	}
	if [2]byte(message) != tooBig {
		return ErrUnsupported
	}
	if checksum.Fold(checksum.Sum(message, pseudo)) != 0xffff {
		return ErrChecksum
	}
	quoted := message[icmpLen:]
	protocol, start, _, err := s.parseIP(quoted, v6)
	if err != nil || protocol != protoTCP || len(quoted) < start+8 {
		return ErrMalformed
	}
	h := quoted[start:]
	s.local, s.remote = s.remote, s.local
	s.ports |= uint64(binary.BigEndian.Uint16(h[2:]))<<16 | uint64(binary.BigEndian.Uint16(h[0:]))
	s.seq, s.tooBig = seq(binary.BigEndian.Uint32(h[4:])), max(binary.BigEndian.Uint16(message[6:]), 1)
	if v6 && binary.BigEndian.Uint16(message[4:]) != 0 { // its MTU has 32 bits
		s.tooBig = math.MaxUint16
	}
	s.flags, s.options, s.payload = 0, nil, nil
	return nil
}
