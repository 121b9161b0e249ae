// Package process does what a Unix daemon does to itself: going into the
// background, changing user, limits, the pid file and signals.
package process

import (
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// A User is an identity to run as.
type User struct{ UID, GID int }

// LookupUser finds a user by name or number. As in memcached, the name means
// nothing to a process that is not root, and the result is then nil. It fails if
// Become is sure to.
func LookupUser(name string) (*User, error) {
	if name == "" || os.Geteuid() != 0 {
		return nil, nil
	}
	u, err := findUser(name)
	if have := OwnCapabilities(); err == nil && u.UID != 0 && (!have.Has(unix.CAP_SETUID) || !have.Has(unix.CAP_SETGID)) {
		return nil, fmt.Errorf("-u: cannot become user %d without CAP_SETUID and CAP_SETGID", u.UID)
	}
	return u, err
}

func findUser(name string) (*User, error) {
	found, err := user.Lookup(name)
	if id, notNumber := strconv.ParseUint(name, 10, 31); err != nil && notNumber == nil {
		if found, err = user.LookupId(name); err != nil {
			return &User{UID: int(id), GID: int(id)}, nil // containers often have no entry
		}
	}
	if err != nil {
		return nil, fmt.Errorf("-u: cannot find the user %s to switch to: %w", name, err)
	}
	var u User
	if _, err := fmt.Sscan(found.Uid+" "+found.Gid, &u.UID, &u.GID); err != nil {
		return nil, fmt.Errorf("-u: the ids of %s: %w", name, err)
	}
	return &u, nil
}

// Become changes every thread to the user for good, which also drops all
// capabilities.
func (u *User) Become() error {
	if u.UID == 0 {
		return nil
	}
	err := syscall.Setgroups(nil)
	if err == nil {
		err = syscall.Setgid(u.GID)
	}
	if err == nil {
		err = syscall.Setuid(u.UID)
	}
	if err != nil {
		return fmt.Errorf("-u: cannot become user %d: %w", u.UID, err)
	}
	return nil
}
