package ctl

import "errors"

const topUsage = `Usage: wirekv top [FLAG]... [SERVER]

Shows a running server's rates, hit ratio, who answered, drops and hot keys.

  -n, --interval TIME  time between two screens (default: 1s)
      --once           print one screen and exit; the default for a pipe
      --no-keys        leave out the hot keys, and spare the server their sampling

` + serverUsage

func watch([]string) error { return errors.ErrUnsupported }
