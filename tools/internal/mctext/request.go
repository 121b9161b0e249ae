// Package mctext is package wire for a client that speaks only memcached's text
// protocol, and so has no codec to choose.
package mctext

import (
	"github.com/wirekv/wirekv/tools/internal/wire"
	"github.com/wirekv/wirekv/tools/internal/workload"
)

// Verdict is the judgement on a reply.
type Verdict = wire.Verdict

// The verdicts.
const (
	Partial = wire.Partial
	Right   = wire.Right
	Refused = wire.Refused
	Wrong   = wire.Wrong
	Garbled = wire.Garbled
)

// A Request is a wire.Request that knows its protocol.
type Request wire.Request

// Draw makes r the next request of a source, reusing the room in r.IDs.
func (r *Request) Draw(source workload.Source) { (*wire.Request)(r).Draw(source) }

// Hits returns how many of the request's items its reply has held.
func (r *Request) Hits() int { return (*wire.Request)(r).Hits() }

// Append appends the request's bytes.
func (r *Request) Append(b []byte, items *workload.Items) []byte {
	return wire.AppendText(b, (*wire.Request)(r), items)
}

// Check is wire.Codec's Check.
func (r *Request) Check(in []byte, items *workload.Items) (consumed int, v Verdict) {
	return wire.CheckText(in, (*wire.Request)(r), items)
}

// AppendSet appends a set whose item expires in ttl seconds, or never for 0.
func AppendSet(b []byte, items *workload.Items, id workload.ID, ttl int) []byte {
	r := Request{IDs: []workload.ID{id}, Class: workload.SetExisting, Detail: &wire.Detail{Op: workload.Op{TTL: ttl}}}
	return r.Append(b, items)
}
