package device

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// An image is pieces of the state file, kept in segments that the store counts as
// free. Each segment holds one piece:
//
//	| CRC32C u32 | next segment u32 | offset u64 | length u32 | ... | a page in: the bytes |
//
// The checksum covers the rest of the header, the bytes and the device's id.

// Extent is bytes of the state file.
type Extent struct {
	Offset int64
	Data   []byte
}

// ImageSegments returns how many segments an image of so many bytes takes, if it
// comes in that many extents.
func ImageSegments(size int64, extents, segmentSize int) int {
	return int(size/int64(segmentSize-Page)) + extents
}

const pieceHeader = 20

func pieceSum(id [16]byte, b []byte, length int) uint32 {
	sum := crc32.Update(crc32.Checksum(id[:], castagnoli), castagnoli, b[4:pieceHeader])
	return crc32.Update(sum, castagnoli, b[Page:][:length])
}

// SaveImage writes extents into free segments, and then the label that leads to
// them.
func (f *File) SaveImage(label Label, extents []Extent, free []uint32) error {
	le, buf := binary.LittleEndian, Buffer(int(label.SegmentSize))
	label.Image = 0
	for _, e := range extents {
		for len(e.Data) > 0 {
			if len(free) == 0 {
				return errors.New("too few segments are free")
			}
			n := copy(buf[Page:], e.Data)
			le.PutUint32(buf[4:], label.Image)
			le.PutUint64(buf[8:], uint64(e.Offset))
			le.PutUint32(buf[16:], uint32(n))
			le.PutUint32(buf, pieceSum(label.ID, buf, n))
			label.Image, free = free[0], free[1:]
			if err := f.write(buf, int64(label.Image)*int64(len(buf))); err != nil {
				return err
			}
			e.Offset, e.Data = e.Offset+int64(n), e.Data[n:]
		}
	}
	if err := f.Sync(); err != nil {
		return err
	}
	return f.WriteLabel(label)
}

var errBadImage = errors.New("it fails its checksum")

// walkImage reads the start of each piece into buf and calls visit with its
// offset. The piece that the state file begins with comes last.
func (f *File) walkImage(label Label, buf []byte, visit func(at int64) error) error {
	seen := map[uint32]bool{}
	for next := label.Image; next != 0; next = binary.LittleEndian.Uint32(buf[4:]) {
		if seen[next] || label.SegmentSize <= Page {
			return errBadImage
		}
		seen[next] = true
		at := int64(next) * int64(label.SegmentSize)
		if err := f.read(buf, at); err != nil {
			return err
		}
		if err := visit(at); err != nil {
			return err
		}
	}
	return nil
}

// parsePiece verifies the piece in a segment. The extent is a view of it.
func parsePiece(label Label, segment []byte) (Extent, error) {
	le := binary.LittleEndian
	n := int(le.Uint32(segment[16:]))
	if n > len(segment)-Page || le.Uint32(segment) != pieceSum(label.ID, segment, n) {
		return Extent{}, errBadImage
	}
	return Extent{int64(le.Uint64(segment[8:])), segment[Page:][:n]}, nil
}

// ImageFront returns the first bytes of the state file in the image, and reads
// only a page of each other piece.
func (f *File) ImageFront(label Label) ([]byte, error) {
	var last int64
	err := f.walkImage(label, Buffer(Page), func(at int64) error {
		last = at
		return nil
	})
	if err != nil {
		return nil, err
	}
	buf := Buffer(int(label.SegmentSize))
	if err := f.read(buf, last); err != nil {
		return nil, err
	}
	piece, err := parsePiece(label, buf)
	return piece.Data, err
}

// LoadImage passes each piece of the image to write.
func (f *File) LoadImage(label Label, write func(data []byte, offset int64) error) error {
	buf := Buffer(int(label.SegmentSize))
	return f.walkImage(label, buf, func(int64) error {
		piece, err := parsePiece(label, buf)
		if err != nil {
			return err
		}
		return write(piece.Data, piece.Offset)
	})
}
