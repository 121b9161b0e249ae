// Package manual makes the man page and the shells' completions from the tables
// that the program itself runs on, so that they cannot drift from it.
package manual

import (
	"embed"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"text/template"

	"github.com/wirekv/wirekv/ctl/internal/config"
)

//go:embed templates
var templates embed.FS

// Shells lists those that have a completion.
var Shells = []string{"bash", "zsh", "fish"}

// A Command is a row of the table of commands.
type Command struct {
	Name, Args, Help string
	// Usage is its own help, if any. Rows such as "  -n, --interval TIME  text"
	// are its flags, and rows such as "  word  text" its operands.
	Usage string
}

// Flags returns the command's own.
func (c Command) Flags() (list []config.Flag) {
	row := regexp.MustCompile(`(?m)^ +(?:-(\w), )?--([\w-]+)(?:[ =]([A-Z]+))?  +(.*)`)
	for _, m := range row.FindAllStringSubmatch(c.Usage, -1) {
		list = append(list, config.Flag{Short: m[1], Long: m[2], Arg: m[3], Help: m[4]})
	}
	return list
}

// Words returns the operands that the usage lists.
func (c Command) Words() (list []string) {
	for _, m := range regexp.MustCompile(`(?m)^  ([a-z][\w-]*)(?: [A-Z]+)?  +`).FindAllStringSubmatch(c.Usage, -1) {
		list = append(list, m[1])
	}
	return list
}

// kind says what a shell should offer for a value or an operand of this name.
func kind(arg string) string {
	switch {
	case strings.Contains(arg, "IFACE"):
		return "interface"
	case strings.Contains(arg, "FILE"), strings.Contains(arg, "SERVER"):
		return "file"
	case arg == "USER":
		return "user"
	}
	return ""
}

// brief cuts a help text down to its first clause.
func brief(help string) string { return regexp.MustCompile(`(;|:| \().*`).ReplaceAllString(help, "") }

func roff(text string) string {
	text = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`).Replace(strings.TrimSuffix(text, "\n"))
	return regexp.MustCompile(`(?m)^\.`).ReplaceAllString(text, `\&.`)
}

// Write writes the man page, for the form "man", or one of the Shells' scripts.
func Write(w io.Writer, form, version string, commands []Command) error {
	page := struct {
		Version                  string
		Commands                 []Command
		Flags, Ignored, Extended []config.Flag
	}{Version: version, Commands: commands}
	all, extended := config.Flags()
	page.Flags = slices.DeleteFunc(slices.Clone(all), func(f config.Flag) bool { return f.Help == "" })
	page.Ignored = slices.DeleteFunc(all, func(f config.Flag) bool { return f.Help != "" })
	page.Extended = extended

	t, err := template.New(form).Funcs(template.FuncMap{
		"kind": kind, "brief": brief, "roff": roff, "join": strings.Join,
		// Each escapes text for the inside of single quotes.
		"zsh":  strings.NewReplacer("'", `'\''`, "[", `\[`, "]", `\]`).Replace,
		"fish": strings.NewReplacer("'", `\'`, `\`, `\\`).Replace,
	}).ParseFS(templates, "templates/"+form)
	if err != nil {
		return fmt.Errorf("the template of %s: %w", form, err)
	}
	return t.Execute(w, page)
}
