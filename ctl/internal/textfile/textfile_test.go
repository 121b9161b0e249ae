package textfile

import (
	"strings"
	"testing"
)

func TestDecode(t *testing.T) {
	for name, data := range map[string]string{
		"clean":             "a\né\n",
		"BOM, CRLF":         "\xef\xbb\xbfa\r\né\r\n",
		"concatenated":      "\xef\xbb\xbfa\n\xef\xbb\xbfé\n",
		"CR":                "a\ré\r",
		"DOS end of file":   "a\r\né\r\n\x1a",
		"UTF-16LE":          "\xff\xfea\x00\r\x00\n\x00\xe9\x00\n\x00",
		"UTF-16BE":          "\xfe\xff\x00a\x00\n\x00\xe9\x00\n",
		"UTF-16LE, no mark": "a\x00\n\x00\xe9\x00\n\x00",
		"UTF-16BE, no mark": "\x00a\x00\n\x00\xe9\x00\n",
		"UTF-32LE":          "\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00\xe9\x00\x00\x00\n\x00\x00\x00",
		"UTF-32BE":          "\x00\x00\xfe\xff\x00\x00\x00a\x00\x00\x00\n\x00\x00\x00\xe9\x00\x00\x00\n",
	} {
		if got, err := Decode([]byte(data)); err != nil || got != "a\né\n" {
			t.Errorf("%s: got %q (%v)", name, got, err)
		}
	}
	for _, data := range []string{"\xff\xfea\x00b", "\x7fELF\x02\x00\x00\x01"} {
		if got, err := Decode([]byte(data)); err == nil {
			t.Errorf("%q was read as %q", data, got)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _ := Decode(data); strings.ContainsAny(text, "\r\x00") {
			t.Errorf("%q gave %q", data, text)
		}
	})
}
