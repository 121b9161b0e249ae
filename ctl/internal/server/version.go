package server

import (
	"fmt"
	"runtime/debug"
	"strings"

	"github.com/wirekv/wirekv/dataplane/memcache"
)

// firstRelease is what builds lead up to while no release is tagged.
// scripts/version reads this line.
const firstRelease = "0.1.0"

// stamp is set by the linker, to what scripts/version prints.
var stamp string

// Version returns the version of this binary. Without a stamp it is the
// module's, which the go command takes from the tag or the commit.
func Version() string {
	if stamp != "" {
		return stamp
	}
	info, ok := debug.ReadBuildInfo()
	if !ok || !strings.HasPrefix(info.Main.Version, "v") {
		return firstRelease + "-dev"
	}
	if commit, untagged := strings.CutPrefix(info.Main.Version, "v0.0.0-"); untagged {
		return firstRelease + "-dev." + commit
	}
	return info.Main.Version[1:]
}

// Banner is the line that -V prints.
func Banner() string {
	return fmt.Sprintf("wirekv %s (memcached protocol %s)", Version(), memcache.Version)
}
