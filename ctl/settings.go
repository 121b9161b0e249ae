package ctl

import (
	"fmt"
	"os"

	"github.com/wirekv/wirekv/ctl/internal/config"
	"github.com/wirekv/wirekv/ctl/internal/handover"
)

const configUsage = `Usage: wirekv config [FLAG]...

Checks what a server would make of these flags, the WIREKV_ variables and the file
of --config, and prints each setting in force with its origin. It starts nothing.
`

// source gathers the configuration. A first start reads the file into the state,
// where a successor has it already.
func source(args []string, state *handover.State) (src config.Source, err error) {
	src = config.Source{Args: args, Env: os.Environ(), Dir: state.Dir}
	if len(state.Parts) == 0 {
		if state.Config, err = handover.OpenConfig(src.File()); err != nil {
			return src, usageError{err}
		}
	}
	src.Text = state.Config.Text
	return src, nil
}

func showConfig(args []string) error {
	state, err := handover.Begin()
	if err != nil {
		return err
	}
	src, err := source(args, state)
	if err != nil {
		return err
	}
	text, err := src.Describe()
	if err != nil {
		return usageError{err}
	}
	_, err = fmt.Print(text)
	return err
}
