package ctl

import "errors"

const ctlUsage = `Usage: wirekv ctl COMMAND [SERVER]

  status           print the version, the uptime and whether the server is ready
  restart          hand over to the binary now on disk, and wait for the outcome
  reload           read the passwords and certificates again
  flush            drop every item, of both protocols
  log-level LEVEL  set the level of the log: error, warn, info or debug
  stop             shut down, and wait until that is done

` + serverUsage

const serverUsage = `SERVER is a process id, a pid file, or the socket of --control. It may be left out
if only one server is running.
`

func order([]string) error { return errors.ErrUnsupported }
