package config

import "slices"

// A Flag is a row of the table, as the manual and the shells need it.
type Flag struct {
	Short, Long string
	Arg         string // what the help calls its value; empty for a switch
	Help        string // empty if it is accepted and ignored
	Variable    string
	Choices     []string // of its value, if they are few
	Live        bool     // a live restart can change it
}

// choices holds the words that a flag takes.
var choices = map[string][]string{
	"xdp-mode":   {"auto", "zerocopy", "native", "generic"},
	"flash-io":   {"auto", "mmap", "direct"},
	"protocol":   {"auto", "ascii", "binary"},
	"log-format": {"text", "json"},
}

// Flags returns the table of flags, and that of the options of -o.
func Flags() (plain, ofExtended []Flag) {
	row := func(o option, variable string) Flag {
		return Flag{o.short, o.long, o.arg, o.help, variable, choices[o.long], slices.Contains(live, o.long)}
	}
	for _, o := range flags {
		plain = append(plain, row(o, o.variable()))
	}
	for _, o := range extended {
		ofExtended = append(ofExtended, row(o, ""))
	}
	return plain, ofExtended
}
