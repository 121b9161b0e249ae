// Package mctext is the client's side of memcached's text protocol: it writes
// the requests of a workload and judges the replies. It shares no code with
// the server, whose mistakes it is there to catch.
package mctext

import (
	"strconv"

	"github.com/wirekv/wirekv/tools/internal/workload"
)

// A Request is a get of one or more items, or a set of one. It also holds the
// progress of Check through its reply.
type Request struct {
	IDs   []workload.ID
	Class workload.Class

	wrong bool
	hits  int32
	next  int32 // the first of IDs that the reply may still hold
}

// Draw makes r the next request of a source, reusing the room in r.IDs.
func (r *Request) Draw(source workload.Source) {
	r.Class, r.IDs = source.Next(r.IDs[:0])
	r.wrong, r.hits, r.next = false, 0, 0
}

// Append appends the request's bytes.
func (r *Request) Append(b []byte, items *workload.Items) []byte {
	if r.Class.Writes() {
		return AppendSet(b, items, r.IDs[0], 0)
	}
	b = append(b, "get"...)
	for _, id := range r.IDs {
		b = items.AppendKey(append(b, ' '), id)
	}
	return append(b, "\r\n"...)
}

// AppendSet appends a set whose item expires in ttl seconds, or never for 0.
func AppendSet(b []byte, items *workload.Items, id workload.ID, ttl int) []byte {
	b = items.AppendKey(append(b, "set "...), id)
	b = strconv.AppendInt(append(b, " 0 "...), int64(ttl), 10)
	b = strconv.AppendInt(append(b, ' '), int64(items.ValueSize(id)), 10)
	b = items.AppendValue(append(b, "\r\n"...), id)
	return append(b, "\r\n"...)
}
