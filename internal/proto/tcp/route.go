package tcp

import (
	"encoding/binary"
	"math/bits"
	"net/netip"

	"github.com/wirekv/wirekv/internal/proto/checksum"
	"github.com/wirekv/wirekv/internal/proto/ether"
)

// An address is the bytes of one, as little-endian words. IPv4 has the first four.
type address [2]uint64

// A Flow names a connection. It has no padding, so that a map hashes it in one piece.
type Flow struct {
	local, remote address
	ports         uint64 // isIPv6, the remote port, the local port
}

const isIPv6 = 1 << 32

func (f *Flow) v6() bool { return f.ports&isIPv6 != 0 }

// is spares the call that == makes.
func (f *Flow) is(g *Flow) bool {
	return (f.ports^g.ports)|(f.remote[0]^g.remote[0])|(f.remote[1]^g.remote[1])|(f.local[0]^g.local[0])|(f.local[1]^g.local[1]) == 0
}

// Local returns our end.
func (f *Flow) Local() netip.AddrPort { return f.endpoint(f.local, uint16(f.ports)) }

// Remote returns the peer's end.
func (f *Flow) Remote() netip.AddrPort { return f.endpoint(f.remote, uint16(f.ports>>16)) }

func (f *Flow) endpoint(a address, port uint16) netip.AddrPort {
	var b [16]byte
	a.put(b[:])
	if f.v6() {
		return netip.AddrPortFrom(netip.AddrFrom16(b), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[:])), port)
}

// unicast reports whether each address can be that of one host.
func (f *Flow) unicast() bool {
	host := func(a netip.Addr) bool {
		return !a.IsMulticast() && !a.IsUnspecified() && a != netip.AddrFrom4([4]byte{255, 255, 255, 255})
	}
	return host(f.Local().Addr()) && host(f.Remote().Addr())
}

func (a address) put(b []byte) {
	binary.LittleEndian.PutUint64(b[8:], a[1])
	binary.LittleEndian.PutUint64(b, a[0])
}

func addressOf(a netip.Addr) address {
	var b [16]byte
	copy(b[:], a.AsSlice())
	return address{binary.LittleEndian.Uint64(b[:]), binary.LittleEndian.Uint64(b[8:])}
}

// addressSum is below 2^40, so more terms fit.
func (f *Flow) addressSum() uint64 {
	if !f.v6() {
		return f.local[0] + f.remote[0]
	}
	var sum uint64
	for _, word := range [...]uint64{f.local[0], f.local[1], f.remote[0], f.remote[1]} {
		sum += word>>32 + uint64(uint32(word))
	}
	return sum
}

func (f *Flow) pseudoSum(protocol, length int) uint64 {
	return f.addressSum() + uint64(protocol+length)<<8
}

// overhead returns what IP and TCP add to a payload.
func (f *Flow) overhead() int {
	if f.v6() {
		return ether.IPv6Len + headerLen
	}
	return ether.IPv4Len + headerLen
}

// A Route is a flow, and the way by which its last segment came. Replies go back that way.
type Route struct {
	Flow
	// Via is the owner's name for a link. It sets that in each Segment, and gets it back with each frame.
	Via     uint16
	linkLen uint8
	link    [24]byte // starts with the Ethernet header, as it arrives
}

// NewRoute returns a route for Dial. The addresses must be of one family.
func NewRoute(localMAC, remoteMAC [6]byte, local, remote netip.AddrPort) Route {
	r := Route{linkLen: ether.MACsLen + 2}
	r.local, r.remote = addressOf(local.Addr().Unmap()), addressOf(remote.Addr().Unmap())
	r.ports = uint64(remote.Port())<<16 | uint64(local.Port())
	kind := uint16(ether.TypeIPv4)
	if !local.Addr().Unmap().Is4() {
		kind, r.ports = ether.TypeIPv6, r.ports|isIPv6
	}
	copy(r.link[0:], localMAC[:])
	copy(r.link[6:], remoteMAC[:])
	binary.BigEndian.PutUint16(r.link[ether.MACsLen:], kind)
	return r
}

// A header is what differs between the segments of a route.
type header struct {
	seq, ack   seq
	flags      flags
	window     uint16
	optionsLen uint8
}

// body returns the part of a frame that follows the headers.
func (r *Route) body(frame []byte) []byte { return frame[int(r.linkLen)+r.overhead():] }

// seal writes the headers before a body of n bytes, options included, and returns the frame's length.
// IPv4 packets may not be fragmented, and so need no identifier (RFC 6864).
func (r *Route) seal(frame []byte, h header, n int) int {
	const dontFragment = 0x40
	le := binary.LittleEndian
	link := (*[len(r.link)]byte)(frame)
	front, back := le.Uint64(r.link[:]), le.Uint64(r.link[8:])
	le.PutUint64(link[0:], front>>48|uint64(uint32(back))<<16|front<<48)
	le.PutUint64(link[8:], back&^0xffffffff|uint64(uint32(front>>16)))
	le.PutUint64(link[16:], le.Uint64(r.link[16:]))

	at, length, addresses := int(r.linkLen), headerLen+n, r.addressSum()
	if r.v6() {
		ip := (*[ether.IPv6Len]byte)(frame[at:])
		le.PutUint64(ip[0:], 6<<4|checksum.Swap(uint16(length))<<32|protoTCP<<48|ether.HopLimit<<56)
		r.local.put(ip[8:])
		r.remote.put(ip[24:])
		at += ether.IPv6Len
	} else {
		ip := (*[ether.IPv4Len]byte)(frame[at:])
		const second, third = dontFragment << 16, ether.HopLimit | protoTCP<<8
		first := ether.PlainIPv4 | checksum.Swap(uint16(ether.IPv4Len+length))<<16
		le.PutUint64(ip[0:], first|second<<32)
		le.PutUint32(ip[8:], third|uint32(^checksum.Fold(addresses+first+second+third))<<16)
		le.PutUint64(ip[12:], r.local[0]|r.remote[0]<<32)
		at += ether.IPv4Len
	}

	// The header is summed from registers: a wide load of what narrow stores have just
	// written would stall.
	ports := uint64(bits.ReverseBytes32(bits.RotateLeft32(uint32(r.ports), 16)))
	number, acked := uint64(bits.ReverseBytes32(uint32(h.seq))), uint64(bits.ReverseBytes32(uint32(h.ack)))
	rest := uint64(headerLen+h.optionsLen)<<2 | uint64(h.flags)<<8 | checksum.Swap(h.window)<<16
	sum := addresses + uint64(protoTCP+length)<<8 + ports + number + acked + rest
	t := (*[headerLen]byte)(frame[at:])
	le.PutUint64(t[0:], ports|number<<32)
	le.PutUint64(t[8:], acked|rest<<32)
	le.PutUint32(t[16:], uint32(^checksum.Fold(checksum.Sum(frame[at+headerLen:at+length], sum))))
	return at + length
}
