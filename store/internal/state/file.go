package state

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/store/internal/index"
	"github.com/wirekv/wirekv/store/internal/mem"
)

// File is a mapped state file.
type File struct {
	Layout Layout
	// Collapse says that segments are the size of huge pages, and get none unasked.
	Collapse bool

	// The areas of the mapping. Arena reaches as far as the file can ever grow,
	// and is read-only but for the index.
	ShardHeaders, SegmentHeaders, Journal, Intents, Arena []byte
	LowerHeaders                                          [LowerTiers][]byte

	file   *os.File
	mapped []byte
	mu     sync.Mutex
	header Header
}

// Create gives f a new, empty state. The header is written last, by the first
// Update, but the magic comes first: a file whose making was cut short is
// recognised as ours, and as damaged.
func Create(f *os.File, h Header) (*File, error) {
	if err := reset(f, magic, h); err != nil {
		return nil, err
	}
	s, err := Map(f, h)
	if err == nil && s.Collapse {
		mem.Collapse(s.Arena[:int64(h.IndexSegments)*int64(h.Layout.SegmentSize)])
	}
	return s, err
}

// reset makes f the size that h needs, with nothing in it but mark.
func reset(f *os.File, mark string, h Header) error {
	if err := f.Truncate(0); err != nil {
		return err
	}
	if _, err := f.WriteAt([]byte(mark), 0); err != nil {
		return mem.NoSpace(f, h.Layout.fileSize(h.Segments), err)
	}
	if err := Reserve(f, h.Layout, h.Segments); err != nil {
		_ = f.Truncate(0) // give back what was had
		return err
	}
	return nil
}

// Reserve makes f at least as long as so many segments need.
func Reserve(f *os.File, l Layout, segments uint32) error { return allocate(f, l.fileSize(segments)) }

// Map maps a file whose header is h.
func Map(f *os.File, h Header) (*File, error) {
	l := h.Layout
	b, _, err := mem.Map(f, l.fileSize(l.MaxSegments))
	if err != nil {
		return nil, err
	}
	if err := mem.Protect(b[:l.fileSize(h.IndexSegments)], true); err != nil {
		return nil, errors.Join(fmt.Errorf("map %s for writing: %w", f.Name(), err), mem.Unmap(b))
	}
	return newFile(f, h, b), nil
}

// MapPrivate is Map for inspection: changes never reach the file.
func MapPrivate(f *os.File, h Header) (*File, error) {
	b, err := mem.MapPrivate(f, h.Layout.fileSize(h.Segments))
	if err != nil {
		return nil, err
	}
	s := newFile(f, h, b)
	s.Collapse = false
	return s, nil
}

func newFile(f *os.File, h Header, b []byte) *File {
	l := h.Layout
	return &File{
		Layout: l, file: f, mapped: b, header: h, Collapse: l.SegmentSize == mem.HugePage && mem.WantsCollapse(f),
		ShardHeaders:   b[l.shardsAt():l.segmentsAt()],
		SegmentHeaders: b[l.segmentsAt():l.lowerAt(0)],
		LowerHeaders:   [LowerTiers][]byte{b[l.lowerAt(0):l.lowerAt(1)], b[l.lowerAt(1):l.journalAt()]},
		Journal:        b[l.journalAt():][:index.JournalSize],
		Intents:        b[l.intentsAt():][:Intents*IntentSize],
		Arena:          b[l.arenaAt():],
	}
}

// Header returns the current header.
func (s *File) Header() Header {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.header
}

// Update changes the header, all at once as the next process sees it.
func (s *File) Update(change func(*Header)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.header)
	s.header.store(s.mapped)
}

// Resize makes the file as long as so many segments need.
func (s *File) Resize(segments int) error {
	size := s.Layout.fileSize(uint32(segments))
	if err := allocate(s.file, size); err != nil {
		return err
	}
	return s.file.Truncate(size)
}

// Front returns the bytes up to the end of the index, and so where the first
// segment of records is.
func (s *File) Front() []byte { return s.mapped[:s.Layout.fileSize(s.Header().IndexSegments)] }

// OS returns the file that is mapped.
func (s *File) OS() *os.File { return s.file }

// Unmap ends the mapping, and returns the file, still open and locked.
func (s *File) Unmap() (*os.File, error) { return s.file, mem.Unmap(s.mapped) }

// allocate claims the space now, since a write to a mapping that finds the file
// system full is a SIGBUS. An anonymous file has no such limit.
func allocate(f *os.File, size int64) error {
	var st unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &st); err != nil {
		return fmt.Errorf("stat %s: %w", f.Name(), err)
	}
	if st.Nlink == 0 {
		return f.Truncate(max(size, st.Size))
	}
	return mem.Allocate(f, size)
}
