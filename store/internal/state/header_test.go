package state

import (
	"encoding/binary"
	"testing"
)

func sampleHeader() (Header, []byte) {
	layout := NewLayout(64 << 20)
	h := Header{
		Seed: 7, Layout: layout, Databases: NewDatabases(),
		Segments: uint32(layout.Segments(64 << 20)), IndexSegments: uint32(layout.MinIndexSegments()),
	}
	b := make([]byte, headerCopies*headerRoom)
	h.store(b)
	return h, b
}

func TestEitherCopyOfTheHeaderIsEnough(t *testing.T) {
	want, b := sampleHeader()
	for at := range b {
		b[at] ^= 0x10
		if got, bad, err := parseHeader(b); got != want || bad != 1 || err != nil {
			t.Fatalf("with byte %d changed: %d bad copies, %v", at, bad, err)
		}
		b[at] ^= 0x10
	}
}

func TestEveryMemoryLimitHasALayout(t *testing.T) {
	for memory := int64(MinMemory); memory <= MaxMemory; memory += memory / 3 {
		l := NewLayout(memory)
		h := Header{Layout: l, Databases: NewDatabases(), Segments: uint32(l.Segments(memory)), IndexSegments: uint32(l.MinIndexSegments())}
		if least, most := l.Range(); !h.valid() || memory < least || memory > most {
			t.Errorf("%d bytes: %+v", memory, l)
		}
	}
}

// A header with a right checksum and wrong contents must be refused, or describe
// areas that lie in order within the file.
func FuzzHeader(f *testing.F) {
	_, b := sampleHeader()
	f.Add(b[bodyAt:400])
	f.Fuzz(func(t *testing.T, body []byte) {
		_, b := sampleHeader()
		copy(b[bodyAt:headerRoom], body)
		binary.LittleEndian.PutUint32(b[12:], sum(b))
		h, _, err := parseHeader(b[:headerRoom])
		if l := h.Layout; err == nil && (l.segmentsAt() > l.journalAt() || l.arenaAt() >= l.fileSize(h.Segments)) {
			t.Fatalf("accepted %+v", h)
		}
	})
}
