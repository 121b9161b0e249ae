package device

import (
	"os"

	"github.com/wirekv/wirekv/internal/sys/cpucache"
	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/record"
)

// PMem is a mapped file that is read and written by plain copies.
type PMem struct {
	data []byte
	dax  bool
	hook Hook
}

// OpenPMem maps size bytes of f.
func OpenPMem(f *os.File, size int64, hook Hook) (*PMem, error) {
	data, dax, err := mem.Map(f, size)
	if err != nil {
		return nil, err
	}
	return &PMem{data, dax, hook}, nil
}

// DAX reports whether the file is on persistent memory, and not a stand-in.
func (p *PMem) DAX() bool { return p.dax }

// Begin makes the segment writable.
func (p *PMem) Begin(offset int64, size int, _ *[]byte) ([]byte, error) {
	b := p.data[offset:][:size:size]
	if err := mem.Protect(b, true); err != nil {
		return nil, wrap("unseal", offset, err)
	}
	mem.Prefault(b)
	return b, nil
}

// Commit seals it.
func (p *PMem) Commit(offset int64, segment []byte, n int) error {
	err := p.hook.run(OpCommit)
	if err == nil && p.dax {
		err = Guard(func() { cpucache.WriteBack(segment[:n]) })
	}
	if err == nil {
		err = mem.Protect(segment, false)
	}
	return wrap("write", offset, err)
}

// Load copies a segment.
func (p *PMem) Load(offset int64, buf []byte) error {
	err := p.hook.run(OpLoad)
	if err == nil {
		err = Guard(func() { copy(buf, p.data[offset:]) })
	}
	return wrap("read", offset, err)
}

// Prefetch starts loading n bytes.
func (p *PMem) Prefetch(offset int64, n int) {
	if offset < int64(len(p.data)) {
		cpucache.PrefetchBytes(&p.data[offset], n)
	}
}

// Record returns a verified copy of the record at an offset. It is a copy so
// that a failing medium can fault only here.
func (p *PMem) Record(offset int64, salt uint32, alloc func(int) []byte) (r record.Record, err error) {
	if err = p.hook.run(OpRead); err == nil {
		err = Guard(func() {
			stored := record.Parse(p.data[offset:])
			r = append(alloc(len(stored))[:0], stored...)
		})
	}
	if err == nil {
		r, err = verify(r, salt)
	}
	return r, wrap("read", offset, err)
}

// Close ends the mapping.
func (p *PMem) Close() error { return mem.Unmap(p.data) }

// verify checks the record at the front of b, and gives it its plain checksum
// back. On a device a checksum is mixed with a salt that is new each time the
// segment is written, so that what was there before can never pass.
func verify(b []byte, salt uint32) (record.Record, error) {
	r := record.Parse(b)
	if r == nil || r.Kind() == 0 || r.ComputeSum() != r.Sum()^salt {
		return nil, ErrCorrupt
	}
	r.SetSum(r.Sum() ^ salt)
	return r, nil
}
