package ctl

import (
	"errors"
	"fmt"

	"github.com/wirekv/wirekv/store"
)

func check(args []string) error {
	if len(args) != 1 {
		return usageError{errors.New("check takes one file")}
	}
	path := args[0]
	report, err := store.Check(path)
	if err != nil {
		return err
	}
	if !report.Trusted {
		return fmt.Errorf("%s cannot be used, and a server would start empty: %s", path, report.Reason)
	}
	exit := "clean"
	if !report.Clean {
		exit = "not clean, which loses nothing"
	}
	fmt.Printf("format:    %d\nmemory:    %d MB\nlast exit: %s\nitems:     %d\ndamaged:   %d\n",
		report.Format, report.Memory>>20, exit, report.Items, report.Damaged)
	if report.Damaged > 0 {
		return fmt.Errorf("%s is damaged; a server would drop what is affected and serve the rest", path)
	}
	return nil
}
