package config

import (
	"fmt"
	"strings"
)

const (
	helpIndent = 33
	helpWidth  = 100
)

// Help returns the list of flags and -o options.
func Help() string {
	var b strings.Builder
	var ignored []string
	for _, f := range flags {
		spelling := "    --" + f.long
		if f.short != "" {
			spelling = fmt.Sprintf("-%s, --%s", f.short, f.long)
		}
		if f.set == nil {
			ignored = append(ignored, f.name())
			continue
		}
		writeRow(&b, spelling, f)
	}
	b.WriteString("\nOptions of -o:\n")
	for _, o := range extended {
		writeRow(&b, "    "+o.long, o)
	}
	fmt.Fprintf(&b, "\nAccepted from memcached's start-up lines, and ignored with one log line:\n    %s, and the options of -o that tune slabs, LRUs, hashing and seccomp.\n",
		strings.Join(ignored, " "))
	fmt.Fprintf(&b, "\nEach flag has a variable: %s for -m, and so on. Flags override variables.\n", find(flags, "memory-limit").variable())
	return b.String()
}

func writeRow(b *strings.Builder, spelling string, o option) {
	line := spelling
	if o.arg != "" {
		line += "=" + o.arg
	}
	line = fmt.Sprintf("%-*s", helpIndent-1, line)
	for word := range strings.FieldsSeq(o.help) {
		if len(line)+1+len(word) > helpWidth {
			b.WriteString(line + "\n")
			line = strings.Repeat(" ", helpIndent-1)
		}
		line += " " + word
	}
	b.WriteString(line + "\n")
}
