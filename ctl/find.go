package ctl

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"

	"github.com/wirekv/wirekv/ctl/internal/control"
	"github.com/wirekv/wirekv/ctl/internal/handover"
	"github.com/wirekv/wirekv/ctl/internal/process"
)

const serverUsage = `SERVER is a process id, a pid file, or the socket of --control. It may be left out
if only one server is running.
`

// serviceSocket is where the systemd unit puts the control socket. A user whom that
// admits need not be allowed to inspect the process.
const serviceSocket = "/run/wirekv/control"

var errNoServer = errors.New("found no running server; one that has changed user (-u) shows only to root")

// onlyServer is for a command that names no server.
func onlyServer(command string) (int, error) {
	switch pids, err := handover.Servers(); {
	case err != nil:
		return 0, err
	case len(pids) == 0:
		return 0, errNoServer
	case len(pids) > 1:
		return 0, fmt.Errorf("found %d servers %v: name one, as in `wirekv %s %d`", len(pids), pids, command, pids[0])
	default:
		return pids[0], nil
	}
}

// connect reaches the control socket of a SERVER, which may be empty.
func connect(command, name string) (*control.Client, error) {
	pid, err := strconv.Atoi(name)
	switch {
	case err == nil:
	case name == "":
		if pid, err = onlyServer(command); errors.Is(err, errNoServer) && isSocket(serviceSocket) {
			return control.Open(serviceSocket)
		}
	case isSocket(name):
		return control.Open(name)
	default:
		pid, err = process.ReadPID(name)
	}
	if err != nil {
		return nil, err
	}
	return control.OpenProcess(pid)
}

func isSocket(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().Type() == fs.ModeSocket
}
