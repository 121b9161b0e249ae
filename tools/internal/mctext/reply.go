package mctext

import (
	"bytes"

	"github.com/wirekv/wirekv/tools/internal/workload"
)

// Verdict is the judgement on a reply.
type Verdict uint8

// The verdicts.
const (
	Partial Verdict = iota // more bytes are needed
	Right                  // a miss is right, too
	Refused                // the server reported an error
	Wrong                  // well formed, but not what was stored or asked for
	Garbled                // not the protocol: the end of the reply is unknown
)

const (
	// maxLine and maxValue bound what a broken server can make a client buffer.
	maxLine  = 1024
	maxValue = 2 * workload.MaxValue
)

// Hits returns how many of the request's items its reply has held.
func (r *Request) Hits() int { return int(r.hits) }

// Check reads the reply at the front of in and compares every key, length and
// byte with what the items should be. After Partial, call it again with
// in[consumed:] and whatever has arrived since.
func (r *Request) Check(in []byte, items *workload.Items) (consumed int, v Verdict) {
	for {
		rest := in[consumed:]
		if len(rest) >= 5 && string(rest[:5]) == "END\r\n" {
			return consumed + 5, r.ended(!r.Class.Writes())
		}
		size := bytes.IndexByte(rest[:min(len(rest), maxLine)], '\n') + 1
		switch {
		case size == 0 && len(rest) < maxLine:
			return consumed, Partial
		case size < 2 || rest[size-2] != '\r':
			return consumed, Garbled
		}
		line := rest[:size-2]
		if len(line) < 6 || string(line[:6]) != "VALUE " {
			return consumed + size, r.status(line)
		}

		fields, length, ok := cutNumber(line[6:])
		key, flags, ok2 := cutNumber(fields)
		if !ok || !ok2 || length > maxValue {
			return consumed, Garbled
		}
		end := size + int(length)
		if len(rest) < end+2 {
			return consumed, Partial
		}
		if rest[end] != '\r' || rest[end+1] != '\n' {
			return consumed, Garbled
		}
		if flags == 0 && r.expects(key, rest[size:end], items) {
			r.hits++
		} else {
			r.wrong = true
		}
		consumed += end + 2
	}
}

// expects relies on hits coming in the order of the request's keys.
func (r *Request) expects(key, value []byte, items *workload.Items) bool {
	for int(r.next) < len(r.IDs) {
		id := r.IDs[r.next]
		r.next++
		if items.IsKey(key, id) {
			return !r.Class.Writes() && !id.Absent() && items.IsValue(value, id)
		}
	}
	return false
}

func (r *Request) status(line []byte) Verdict {
	switch string(line) {
	case "STORED":
		return r.ended(r.Class.Writes())
	case "NOT_STORED", "EXISTS", "NOT_FOUND":
		return Wrong
	}
	word, _, _ := bytes.Cut(line, []byte(" "))
	switch string(word) {
	case "ERROR", "CLIENT_ERROR", "SERVER_ERROR":
		if r.wrong {
			return Wrong
		}
		return Refused
	}
	return Garbled
}

func (r *Request) ended(fittingly bool) Verdict {
	if r.wrong || !fittingly {
		return Wrong
	}
	return Right
}

// cutNumber splits a space and up to ten digits off the end of b.
func cutNumber(b []byte) (before []byte, n uint64, ok bool) {
	i, unit := len(b)-1, uint64(1)
	for ; i >= 0 && b[i]-'0' <= 9 && unit < 1e10; i-- {
		n += uint64(b[i]-'0') * unit
		unit *= 10
	}
	if i < 0 || unit == 1 || b[i] != ' ' {
		return nil, 0, false
	}
	return b[:i], n, true
}
