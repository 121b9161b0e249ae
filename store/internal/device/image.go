package device

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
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
func SaveImage(f *os.File, label Label, extents []Extent, free []uint32) error {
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
			if _, err := f.WriteAt(buf, int64(label.Image)*int64(len(buf))); err != nil {
				return err
			}
			e.Offset, e.Data = e.Offset+int64(n), e.Data[n:]
		}
	}
	return label.Write(f)
}

// LoadImage writes a device's image into the state file, last piece first, so
// that the header arrives only when all else has.
func LoadImage(f *os.File, label Label, state *os.File) error {
	le, buf := binary.LittleEndian, Buffer(int(label.SegmentSize))
	seen := map[uint32]bool{}
	for next := label.Image; next != 0; next = le.Uint32(buf[4:]) {
		if _, err := f.ReadAt(buf, int64(next)*int64(len(buf))); err != nil {
			return err
		}
		n := int(le.Uint32(buf[16:]))
		if seen[next] || n > len(buf)-Page || le.Uint32(buf) != pieceSum(label.ID, buf, n) {
			return errors.New("it fails its checksum")
		}
		seen[next] = true
		if _, err := state.WriteAt(buf[Page:][:n], int64(le.Uint64(buf[8:]))); err != nil {
			return err
		}
	}
	return nil
}
