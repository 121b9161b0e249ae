package store

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/wirekv/wirekv/store/internal/device"
)

// The twin of ../export_test.go that `make simulate-release` copies into release
// 375397e.

// Seams are the options that only tests have.
type Seams struct {
	Manual        bool
	Boot          byte
	DeviceHook    device.Hook
	DeviceTimeout time.Duration
}

// OpenWith is Open with seams.
func OpenWith(opts Options, s Seams) (*Store, error) {
	opts.manual, opts.boot = s.Manual, &[16]byte{1, s.Boot}
	opts.deviceHook, opts.deviceTimeout = s.DeviceHook, s.DeviceTimeout
	return Open(opts)
}

// StartCold removes the state file, as that release's manual says to.
func StartCold(opts Options) Options {
	os.Remove(opts.File)
	return opts
}

// Settle does all the background work that there is.
func (st *Store) Settle() {
	r := rig{Session: st.NewSession()}
	defer r.Close()
	r.settle()
}

// Audit compares the accounts with a recount.
func (st *Store) Audit() (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%v", p)
		}
	}()
	audit(panicking{}, st)
	return nil
}

type panicking struct{ tb }

func (panicking) Helper()                           {}
func (panicking) Fatalf(format string, args ...any) { panic(fmt.Sprintf(format, args...)) }

// Abandon leaves the files as a kill between two commands would.
func (st *Store) Abandon() error {
	st.halt()
	files, err := st.unmap()
	for _, f := range files {
		err = errors.Join(err, f.Close())
	}
	return err
}
