package store

import (
	"encoding/binary"
	"slices"

	"github.com/wirekv/wirekv/store/internal/crash"
	"github.com/wirekv/wirekv/store/internal/record"
)

// A value over a sixteenth of a segment is cut into chunks, so that no segment
// wastes more than that at its end, and no value is too long for one.
//
// Each chunk is a record under the key
//
//	| chain id u64 | number u32 | the item's key |
//
// and the item's own record holds the chain: | id u64 | length u32 | chunks u32 |.
// The chunks are written first and the item's record last, so that still is the
// one atomic store. Losing any chunk removes the item.
type chain struct {
	id             uint64 // from the CAS values, so never used twice
	length, chunks uint32
}

const (
	chainSize      = 16
	chunkKeyPrefix = 12
)

// chainOf returns the chain of a record; most have one of no chunks.
func chainOf(r record.Record) chain {
	if r.Kind() != record.Chunked || len(r.Value()) != chainSize {
		return chain{}
	}
	v := r.Value()
	return chain{binary.LittleEndian.Uint64(v), binary.LittleEndian.Uint32(v[8:]), binary.LittleEndian.Uint32(v[12:])}
}

func (c chain) append(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, c.id)
	b = binary.LittleEndian.AppendUint32(b, c.length)
	return binary.LittleEndian.AppendUint32(b, c.chunks)
}

// chunkKey returns the key of chunk n. It lasts until the next one is made.
func (s *Session) chunkKey(owner Key, id uint64, n uint32) Key {
	b := binary.LittleEndian.AppendUint64(s.chunkName[:0], id)
	b = binary.LittleEndian.AppendUint32(b, n)
	s.chunkName = append(b, owner.name...)
	return s.st.key(s.chunkName, owner.space|parts)
}

// ownerOf returns the key and the chain id of the item that a chunk is part of.
func (st *Store) ownerOf(chunk record.Record) (Key, uint64) {
	name := chunk.Key()
	return st.key(name[chunkKeyPrefix:], space(chunk.Keyspace())), binary.LittleEndian.Uint64(name)
}

// writeChunked is publish for a long value.
func (s *Session) writeChunked(k Key, d *draft) Status {
	if int64(len(d.value)) > s.st.file.Header().Memory*3/4 {
		return NoMemory // its last chunks would evict its first
	}
	c := chain{id: s.newCAS(0), length: uint32(len(d.value))}
	status := OK
	for piece := range slices.Chunk(d.value, s.st.chunkSize) {
		part := draft{value: piece, expect: anyVersion, Header: record.Header{
			CAS: c.id, Written: d.Written, Keyspace: d.Keyspace, Generation: d.Generation, Kind: record.Chunk,
		}}
		if status = s.publish(s.chunkKey(k, c.id, c.chunks), &part); status != OK {
			break
		}
		c.chunks++
		crash.At(crash.ChunkWritten)
	}
	if status == OK {
		s.held = c.append(s.held[:0])
		d.Kind, d.value = record.Chunked, s.held
		status = s.publish(k, d)
	}
	if status != OK {
		s.removeChunks(k, c)
	}
	return status
}

// assemble joins the chunks of r in the session's buffer. It gathers them all
// before it copies, to give a writer less time to take one away.
func (s *Session) assemble(k Key, r record.Record, note bool) (value []byte, whole bool) {
	c := chainOf(r)
	s.chunks = s.chunks[:0]
	for n := range c.chunks {
		e, chunk := s.find(s.chunkKey(k, c.id, n))
		if chunk == nil {
			return nil, false
		}
		if note {
			e.NoteRead()
		}
		s.chunks = append(s.chunks, chunk.Value())
	}
	s.whole = slices.Grow(s.whole[:0], int(c.length))
	for _, piece := range s.chunks {
		s.whole = append(s.whole, piece...)
	}
	return s.whole, len(s.whole) == int(c.length)
}

func (s *Session) removeChunks(owner Key, c chain) {
	for n := range c.chunks {
		s.remove(s.chunkKey(owner, c.id, n), anyVersion)
	}
}

// valueSize returns the length of the value that r stands for.
func valueSize(r record.Record) int {
	if r.Kind() == record.Chunked {
		return int(chainOf(r).length)
	}
	return len(r.Value())
}
