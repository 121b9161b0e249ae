package trace

import (
	"bytes"
	"slices"
	"testing"

	"github.com/ulikunitz/xz"
)

func compress(t *testing.T, data string) []byte {
	var b bytes.Buffer
	w, err := xz.NewWriter(&b)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := w.Write([]byte(data)); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func TestDecode(t *testing.T) {
	good := compress(t, "\x00\x00\x01\x02\xff\x00\x00\x00\x00\x00\x00\x07")
	if got, err := decode(bytes.NewReader(good), 2); err != nil || !slices.Equal(got, Trace{0x102, 0xff000000}) {
		t.Errorf("got %x, %v", got, err)
	}
	for name, file := range map[string][]byte{
		"plain": []byte("1\n2\n3\n4\n5\n6\n7\n"), "cut short": good[:len(good)/2], "empty": compress(t, ""), "ragged": compress(t, "12345"),
	} {
		if _, err := decode(bytes.NewReader(file), 100); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

func TestLRUEvictsTheLeastRecentlyUsed(t *testing.T) {
	// Only the second and third reads of key 1 hit.
	if got := (Trace{1, 2, 1, 3, 1, 2, 3, 1}).LRU(2); got != 6.0/8 {
		t.Errorf("miss ratio %v, want 6/8", got)
	}
}

func TestAScanFlushesLRUButNotS3FIFO(t *testing.T) {
	const hot, scan = 50, 1000
	var reads Trace
	for _, keys := range []uint32{hot, hot, hot, hot + scan, hot} {
		for key := range keys {
			reads = append(reads, key)
		}
	}
	n := float64(len(reads))
	if lru, s3 := reads.LRU(100), reads.S3FIFO(100); lru != (2*hot+scan)/n || s3 != (hot+scan)/n {
		t.Errorf("%v misses under LRU and %v under S3-FIFO", lru*n, s3*n)
	}
}
