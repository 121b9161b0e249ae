package xdp

import (
	"errors"
	"fmt"

	"github.com/safchain/ethtool"
	"golang.org/x/sys/unix"
)

// Queues returns the number of RX queues that an interface has in use.
func Queues(iface string) (int, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return 0, fmt.Errorf("xdp: count the queues of %s: %w", iface, err)
	}
	defer tool.Close()
	channels, err := tool.GetChannels(iface)
	if errors.Is(err, unix.EOPNOTSUPP) {
		return 1, nil
	}
	if err != nil {
		return 0, fmt.Errorf("xdp: count the queues of %s: %w", iface, err)
	}
	return max(1, int(channels.RxCount+channels.CombinedCount)), nil
}
