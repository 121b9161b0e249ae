package store

import (
	"slices"

	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/record"
)

// A value over a sixteenth of a segment is cut into chunks, so that no segment
// wastes more than that at its end, and no value is too long for one.

// writeChunked is publish for a long value.
func (s *Session) writeChunked(k Key, d *draft) Status {
	if _, _, ok := s.lookup(k); !ok || s.lacksRoom(len(d.value)) {
		return Pending
	}
	s.finishing = true
	defer func() { s.finishing = false }()
	c, status := s.writeChunks(k, &d.Header, d.value)
	if status != OK {
		return status
	}
	s.held = c.append(s.held[:0])
	d.Kind, d.value = d.Kind|record.Chunked, s.held
	if status = s.publish(k, d); status != OK {
		s.removeParts(k, parts{chain: c}, parts{})
	}
	return status
}

// writeChunks stores a value, which must not be a view, for an owner that is yet
// to be published with header h.
func (s *Session) writeChunks(owner Key, h *record.Header, value []byte) (chain, Status) {
	if int64(len(value)) > s.st.file.Header().Memory*3/4 && !s.st.tiered() {
		return chain{}, NoMemory // its last chunks would evict its first
	}
	c := chain{id: s.newCAS(0), length: uint32(len(value))}
	for piece := range slices.Chunk(value, s.st.chunkSize) {
		part := draft{value: piece, expect: anyVersion, Header: record.Header{
			CAS: c.id, Written: h.Written, Keyspace: h.Keyspace, Generation: h.Generation, Kind: record.Chunk,
		}}
		if status := s.publish(s.chunkKey(owner, c.id, c.chunks), &part); status != OK {
			s.removeParts(owner, parts{chain: c}, parts{})
			return chain{}, status
		}
		c.chunks++
		crash.At(crash.ChunkWritten)
	}
	return c, OK
}

type foundChunk struct {
	record.Record
	hash  uint64
	entry index.Entry
}

// assemble appends the chunks of r to dst, and returns OK, NotFound or Pending.
// It gathers them all before it copies, to give a writer less time to take one
// away, and so that those on flash are read together.
func (s *Session) assemble(dst []byte, k Key, r record.Record, note bool) ([]byte, Status) {
	c := partsOf(r).chain
	s.chunks = slices.Grow(s.chunks[:0], int(c.chunks))[:c.chunks]
	defer clear(s.chunks)
	for missed := true; missed; {
		missed = false
		for n := range s.chunks {
			if s.chunks[n].Record != nil {
				continue
			}
			key := s.chunkKey(k, c.id, uint32(n))
			e, chunk := s.find(key)
			if chunk == nil && !s.missed {
				return dst, NotFound
			}
			s.chunks[n], missed = foundChunk{chunk, key.hash, e}, missed || s.missed
		}
		if missed && !s.await() {
			return dst, Pending
		}
	}
	dst = slices.Grow(dst, int(c.length))
	for _, chunk := range s.chunks {
		if dst = append(dst, chunk.Value()...); note {
			s.noteUse(chunk.hash, chunk.entry, chunk.Record)
		}
	}
	return dst, OK
}
