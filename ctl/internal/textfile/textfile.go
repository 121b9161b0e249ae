// Package textfile reads text files as editors and shells save them.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"unicode/utf16"
)

// Decode returns the text of a file with "\n" at the end of its lines. It
// converts UTF-16 and UTF-32 to UTF-8, and passes other bytes through. Byte
// order marks go wherever they stand, since files get concatenated.
func Decode(data []byte) (string, error) {
	text := string(data)
	if width, order := wideEncoding(data); width > 0 {
		if len(data)%width != 0 {
			return "", errors.New("the file is in UTF-16 or UTF-32 and ends in mid-character; save it as UTF-8")
		}
		text = decodeWide(data, width, order)
	}
	text = strings.TrimRight(text, "\x00\x1a") // padding, and DOS's end of file
	if strings.ContainsRune(text, 0) {
		return "", errors.New("the file is not text")
	}
	return strings.NewReplacer("\ufeff", "", "\r\n", "\n", "\r", "\n").Replace(text), nil
}

// wideEncoding goes by the byte order mark, or else by the zero bytes of a
// first character from ASCII.
func wideEncoding(data []byte) (width int, order binary.ByteOrder) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case len(data) < 2:
		return 0, nil
	case len(data) >= 4 && data[2] == 0 && data[3] == 0 && (starts("\xff\xfe") || data[1] == 0):
		return 4, binary.LittleEndian
	case starts("\x00\x00"):
		return 4, binary.BigEndian
	case starts("\xff\xfe") || data[1] == 0:
		return 2, binary.LittleEndian
	case starts("\xfe\xff") || data[0] == 0:
		return 2, binary.BigEndian
	}
	return 0, nil
}

func decodeWide(data []byte, width int, order binary.ByteOrder) string {
	var units []uint16
	for ; len(data) > 0; data = data[width:] {
		if width == 2 {
			units = append(units, order.Uint16(data))
		} else {
			units = utf16.AppendRune(units, rune(order.Uint32(data)))
		}
	}
	return string(utf16.Decode(units))
}
