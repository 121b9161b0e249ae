package resp

import (
	"bytes"
	"fmt"
	"strings"
)

// A failure is an error reply: its code, a space and its text.
type failure string

func (f failure) Error() string { return string(f) }

// failf makes a failure whose format starts with the code.
func failf(format string, args ...any) error { return failure(fmt.Sprintf(format, args...)) }

const (
	errSyntax     failure = "ERR syntax error"
	errWrongType  failure = "WRONGTYPE Operation against a key holding the wrong kind of value"
	errNotInteger failure = "ERR value is not an integer or out of range"
	errNotFloat   failure = "ERR value is not a valid float"
	errNegative   failure = "ERR value is out of range, must be positive"
	errOverflow   failure = "ERR increment or decrement would overflow"
	errNotFinite  failure = "ERR increment would produce NaN or Infinity"
	errNoKey      failure = "ERR no such key"
	errCursor     failure = "ERR invalid cursor"
	errNoMemory   failure = "OOM command not allowed when used memory > 'maxmemory'."
	errNoAuth     failure = "NOAUTH Authentication required."
	errTooLarge   failure = "ERR key or value exceeds the maximum allowed size"
	errStalled    failure = "TRYAGAIN flash does not answer, so the command has not run"
	errLongReply  failure = "ERR reply exceeds the maximum allowed size"
)

func errArity(name string) error {
	return failf("ERR wrong number of arguments for '%s' command", name)
}

// trimCode returns an error as Redis quotes it within another.
func trimCode(err error) string { return strings.TrimPrefix(err.Error(), "ERR ") }

// whyNot explains a request that is unknown, absent or of the wrong length.
func whyNot(args [][]byte) error {
	switch cmd := resolve(args); {
	case cmd == nil:
		return errUnknown(args)
	case cmd.has(absent):
		return failf("ERR unknown command '%s': wirekv does not support %s", clip(args[0], 128), cmd.summary)
	default:
		return errArity(cmd.name)
	}
}

// errUnknown is the reply to arguments that resolve does not know.
func errUnknown(args [][]byte) error {
	if parent := lookup(args[0]); parent != nil {
		return failf("ERR unknown subcommand '%s'. Try %s HELP.", clip(args[1], 128), strings.ToUpper(parent.name))
	}
	var shown []byte
	for _, arg := range args[1:] {
		if len(shown) >= 128 {
			break
		}
		shown = fmt.Appendf(shown, "'%s' ", clip(arg, 128-len(shown)))
	}
	return failf("ERR unknown command '%s', with args beginning with: %s", clip(args[0], 128), shown)
}

// clip returns what C would print of b, up to n bytes.
func clip(b []byte, n int) []byte {
	b, _, _ = bytes.Cut(b[:min(len(b), n)], []byte{0})
	return b
}
