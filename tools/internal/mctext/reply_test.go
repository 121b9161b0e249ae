package mctext

import (
	"fmt"
	"strings"
	"testing"

	"github.com/wirekv/wirekv/tools/internal/workload"
)

var items, _ = workload.NewItems(12, 20)

// get asks for items 0, 1 and 2.
func get() *Request {
	r := &Request{IDs: make([]workload.ID, 3)}
	r.Draw(&workload.Sweep{Items: items, Class: workload.GetHit})
	return r
}

func hit(key, value uint64) string {
	return fmt.Sprintf("VALUE %s 0 20\r\n%s\r\n", items.AppendKey(nil, items.ID(key)), items.AppendValue(nil, items.ID(value)))
}

var replies = []struct {
	name, reply string
	want        Verdict
	hits        int
}{
	{"all hits", hit(0, 0) + hit(1, 1) + hit(2, 2) + "END\r\n", Right, 3},
	{"one hit", hit(1, 1) + "END\r\n", Right, 1},
	{"all misses", "END\r\n", Right, 0},
	{"no end", hit(0, 0), Partial, 1},
	{"another's value", hit(0, 1) + "END\r\n", Wrong, 0},
	{"another key", hit(3, 3) + "END\r\n", Wrong, 0},
	{"a key twice", hit(0, 0) + hit(0, 0) + "END\r\n", Wrong, 1},
	{"other flags", strings.Replace(hit(0, 0), " 0 ", " 1 ", 1) + "END\r\n", Wrong, 0},
	{"a longer value", strings.Replace(hit(0, 0), " 20\r", " 22\r", 1) + "\r\nEND\r\n", Wrong, 0},
	{"a set's reply", "STORED\r\n", Wrong, 0},
	{"an error", "SERVER_ERROR out of memory\r\n", Refused, 0},
	{"a false length", strings.Replace(hit(0, 0), " 20\r", " 19\r", 1) + "END\r\n", Garbled, 0},
	{"a huge length", "VALUE k 0 9999999999\r\n", Garbled, 0},
	{"an endless line", strings.Repeat("x", 1024), Garbled, 0},
	{"another protocol", "HTTP/1.1 400 Bad Request\r\n", Garbled, 0},
}

// checkInPieces feeds a reply step bytes at a time.
func checkInPieces(r *Request, reply []byte, step int) (consumed int, v Verdict) {
	for end := 0; v == Partial && end < len(reply); {
		end = min(end+step, len(reply))
		var n int
		n, v = r.Check(reply[consumed:end], items)
		consumed += n
	}
	return consumed, v
}

func TestVerdicts(t *testing.T) {
	for _, c := range replies {
		for _, step := range []int{1, 7, len(c.reply)} {
			r := get()
			if _, v := checkInPieces(r, []byte(c.reply), step); v != c.want || r.Hits() != c.hits {
				t.Errorf("%s, by %d bytes: verdict %d with %d hits, want %d with %d", c.name, step, v, r.Hits(), c.want, c.hits)
			}
		}
	}
}

func TestNoDamagedByteGoesUnnoticed(t *testing.T) {
	reply := []byte(replies[0].reply)
	for i := range reply {
		for bit := range 8 {
			reply[i] ^= 1 << bit
			if _, v := get().Check(reply, items); v == Right {
				t.Errorf("accepted %q", reply)
			}
			reply[i] ^= 1 << bit
		}
	}
}

func FuzzCheck(f *testing.F) {
	for _, c := range replies {
		f.Add([]byte(c.reply), uint8(3))
	}
	f.Fuzz(func(t *testing.T, reply []byte, step uint8) {
		whole, pieces := get(), get()
		n, v := whole.Check(reply, items)
		n2, v2 := checkInPieces(pieces, reply, int(step)+1)
		if n != n2 || v != v2 || whole.Hits() != pieces.Hits() {
			t.Fatalf("whole: %d bytes, verdict %d; in pieces: %d bytes, verdict %d", n, v, n2, v2)
		}
		held := 0
		for i := range uint64(3) {
			held += strings.Count(string(reply[:n]), string(items.AppendValue(nil, items.ID(i))))
		}
		if v == Right && held != whole.Hits() {
			t.Fatalf("%d hits from a reply that holds %d values", whole.Hits(), held)
		}
	})
}
