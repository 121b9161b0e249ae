package process

import (
	"fmt"
	"strings"

	"github.com/coreos/go-systemd/v22/daemon"
)

// These tell a service manager, if NOTIFY_SOCKET names one, how the server
// stands. The variable stays set, for a successor. A manager that has gone away
// is no reason to stop serving, so errors are dropped.

// NotifyReady ends a start or a reload.
func NotifyReady(status string) {
	notify(fmt.Sprintf("%s\nSTATUS=%s", daemon.SdNotifyReady, strings.ReplaceAll(status, "\n", " ")))
}

// NotifyReloading begins a reload. The time lets systemd match it to its request.
func NotifyReloading() { notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec()) }

// NotifyStopping begins the shutdown.
func NotifyStopping() { notify(daemon.SdNotifyStopping) }

func notify(state string) { _, _ = daemon.SdNotify(false, state) }
