package store

import (
	"errors"
	"time"

	"github.com/wirekv/wirekv/store/internal/device"
)

// This file holds all that the simulator knows of the store's internals. It has a
// twin for release 375397e in testdata.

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

// StartCold returns the options that make the next Open start empty.
func StartCold(opts Options) Options {
	opts.Cold = true
	return opts
}

// Settle does all the background work that there is.
func (st *Store) Settle() { st.settle() }

// Audit compares the accounts with a recount.
func (st *Store) Audit() error { return st.audit() }

// Abandon leaves the files as a kill between two commands would.
func (st *Store) Abandon() error {
	st.halt()
	files, err := st.unmap()
	for _, f := range files {
		err = errors.Join(err, f.Close())
	}
	return err
}
