package memcache

// The store puts a long value together in memory that the handler lends it: the
// transport's, once that is reserved, or else a job's own. The reply is then built in
// the same memory, with the value moved down to meet its first line.

// lendMargin is the room on either side of the value, for the rest of its reply.
const lendMargin = 2 << 10

// lend is the argument of Session.SetBuffers.
func (h *handler) lend(n int) []byte {
	c, size := h.fed, n+2*lendMargin
	switch j := h.running; {
	case j != nil && n > j.longest+len(j.request.value):
		j.tooLong = n
		return nil
	case h.streamJobs != nil && c == nil:
		return make([]byte, 0, n) // a datagram's reply is gathered in h.spill
	case c != nil && !c.hasRoom(len(h.lent)+size):
		return nil
	case c != nil && c.peer.Grow != nil:
		h.lent = c.peer.Grow(nil, size)[:size]
	default:
		h.lent = make([]byte, size)
	}
	return h.lent[lendMargin:][:0:n]
}

// overValue returns out in the memory that holds the item's value, or nil. n bytes
// are to follow, of which that value is the last but for a line or two.
func (h *handler) overValue(out []byte, n int) []byte {
	value := h.item.Value
	if h.lent == nil || len(value) == 0 || &value[0] != &h.lent[lendMargin] || len(out)+n-len(value) > lendMargin {
		return nil
	}
	return append(h.lent[:0], out...)
}
