package ctl

import (
	"errors"
	"os"
	"slices"

	"github.com/wirekv/wirekv/ctl/internal/manual"
	"github.com/wirekv/wirekv/ctl/internal/server"
)

const completionUsage = `Usage: wirekv completion SHELL

  bash  save it as ~/.local/share/bash-completion/completions/wirekv
  zsh   save it as _wirekv, in a directory of $fpath
  fish  save it as ~/.config/fish/completions/wirekv.fish

The package and "make install" put these in place.
`

// These commands read the table, so its initializer cannot name them.
func init() {
	commands = append(commands,
		command{"completion", "SHELL", "print the completion script for bash, zsh or fish", completion, completionUsage},
		command{"manual", "", "print the man page, in roff", manPage, ""})
}

func completion(args []string) error {
	if len(args) != 1 || !slices.Contains(manual.Shells, args[0]) {
		return usageError{errors.New("completion takes bash, zsh or fish")}
	}
	return writeManual(args[0])
}

func manPage(args []string) error {
	if len(args) > 0 {
		return usageError{errors.New("manual takes no argument; read it with `wirekv manual | man -l -`")}
	}
	return writeManual("man")
}

func writeManual(form string) error {
	var list []manual.Command
	for _, c := range commands {
		if c.help != "" {
			list = append(list, manual.Command{Name: c.name, Args: c.args, Help: c.help, Usage: c.usage})
		}
	}
	return manual.Write(os.Stdout, form, server.Version(), list)
}
