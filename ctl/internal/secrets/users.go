package secrets

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/wirekv/wirekv/ctl/internal/textfile"
)

// users holds a digest of each user:password pair. A user may have several
// passwords, which lets clients change over one by one.
type users []login

type login struct {
	user   string
	digest [sha256.Size]byte
}

func digest(user, password string) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%d:%s%s", len(user), user, password))
}

// admits takes the same time whichever pair matches, if any.
func (u users) admits(user, password string) bool {
	given, match := digest(user, password), 0
	for i := range u {
		match |= subtle.ConstantTimeCompare(u[i].digest[:], given[:])
	}
	return match == 1
}

// has reports whether a user has a password. A file that is not in use has none.
func (u *users) has(user string) bool {
	return u != nil && slices.ContainsFunc(*u, func(l login) bool { return l.user == user })
}

// parseUsers reads user:password lines. Neither its errors nor its doubts quote
// a line, which may be a password.
func parseUsers(data []byte) (list users, doubts []string, err error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, nil, err
	}
	for i, line := range strings.Split(text, "\n") {
		if line = trim(line); line == "" || line[0] == '#' {
			continue
		}
		user, password, _ := strings.Cut(line, ":")
		if user, password = trim(user), trim(password); user == "" || password == "" {
			return nil, nil, fmt.Errorf("line %d is not of the form user:password", i+1)
		}
		if !utf8.ValidString(line) {
			doubts = append(doubts, fmt.Sprintf("line %d is not UTF-8, so clients must send the same bytes; save the file as UTF-8", i+1))
		}
		list = append(list, login{strings.Clone(user), digest(user, password)}) // a view would keep the passwords
	}
	if len(list) == 0 {
		return nil, nil, errors.New("the file has no user:password line")
	}
	return list, doubts, nil
}

// trim removes spaces, and the invisible characters that pasting brings along.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}
