// Package trace reads cache traces and simulates eviction policies on them.
package trace

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ulikunitz/xz"
)

// A Trace is the keys of a series of reads.
type Trace []uint32

// Read returns the first limit requests of a file that holds big-endian 32-bit
// keys, compressed with xz.
func Read(path string, limit int) (Trace, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	t, err := decode(bufio.NewReader(f), limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

func decode(compressed io.Reader, limit int) (Trace, error) {
	r, err := xz.NewReader(compressed)
	if err != nil {
		return nil, fmt.Errorf("not an xz file: %w", err)
	}
	data, err := io.ReadAll(io.LimitReader(r, 4*int64(limit)))
	switch {
	case err != nil:
		return nil, err
	case len(data) == 0:
		return nil, errors.New("the trace is empty")
	case len(data)%4 != 0:
		return nil, fmt.Errorf("%d bytes are no whole number of 32-bit keys", len(data))
	}
	t := make(Trace, len(data)/4)
	for i := range t {
		t[i] = binary.BigEndian.Uint32(data[4*i:])
	}
	return t, nil
}
