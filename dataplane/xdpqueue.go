package dataplane

import (
	"cmp"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/internal/sys/nic"
	"github.com/wirekv/wirekv/internal/sys/pace"
	"github.com/wirekv/wirekv/xdp"
)

// A queue is an RX queue of a port. It outlasts its workers and its sockets.
type queue struct {
	workerStats
	port    *nicPort
	id      int
	cpu     int
	socket  *xdp.Socket  // nil while its requests go to the kernel
	rxOnly  bool         // the port has no TX queue of this number
	busy    atomic.Int64 // frames; see XDPStats
	audited xdp.Stats    // at the last audit
}

const queueFrames = 4096

// spareFrames returns how many frames a queue keeps for long replies.
func spareFrames(queueFrames int) int { return min(queueFrames/2, 512) }

// QueueMemory returns the locked bytes that a queue of some length takes.
func QueueMemory(frames int) int {
	const perFrame, fixed = xdp.FrameSize + 64, 128 << 10 // with its places in the rings
	return (frames+spareFrames(frames))*perFrame + fixed
}

func (x *XDP) readNIC(p *nicPort) (nic.NIC, error) {
	link, err := x.watch.netlink.LinkByIndex(p.Ifindex)
	if err != nil {
		return nic.NIC{}, err
	}
	n, err := nic.Read(link)
	n.TxQueues = min(n.TxQueues, cmp.Or(p.TxQueues, n.TxQueues))
	return n, err
}

// openQueues gives a socket to each of a port's queues that has none. The program passes their
// requests to the kernel until their workers start.
func (x *XDP) openQueues(p *nicPort) error {
	n, err := x.readNIC(p)
	if err != nil {
		return err
	}
	placement := n.Placement()
	for id := range n.RxQueues {
		q := x.queueOf(p, id, placement)
		if q.socket != nil {
			continue
		}
		rxOnly := id >= n.TxQueues
		if rxOnly && p.packets == nil {
			if p.packets, err = openPacketSocket(p.Ifindex); err != nil {
				x.warnOnce("the kernel's sockets serve the queues that can only receive", "interface", p.name, "err", err)
				return nil
			}
		}
		socket, err := x.openSocket(q, n, rxOnly)
		if err != nil {
			return err
		}
		x.mu.Lock()
		q.socket, q.rxOnly = socket, rxOnly
		x.mu.Unlock()
		if socket.ZeroCopy() {
			x.judgeHotCache(p, n, true)
		}
	}
	return nil
}

// queueOf adds the queue if it is new.
func (x *XDP) queueOf(p *nicPort, id int, placement nic.Placement) *queue {
	if i := slices.IndexFunc(x.queues, func(q *queue) bool { return q.port == p && q.id == id }); i >= 0 {
		return x.queues[i]
	}
	q := &queue{port: p, id: id, cpu: placement.CPUFor(id, x.cpus, x.cpuLoad, x.cfg.BusyPoll > 0)}
	x.log.Debug("placing a worker", "interface", p.name, "queue", id, "cpu", q.cpu)
	x.mu.Lock()
	defer x.mu.Unlock()
	x.queues = append(x.queues, q)
	return q
}

func (x *XDP) openSocket(q *queue, n nic.NIC, rxOnly bool) (*xdp.Socket, error) {
	frames, mode := cmp.Or(x.cfg.QueueFrames, queueFrames), x.cfg.Mode
	cfg := xdp.Config{Ifindex: n.Index, Queue: q.id, RxFrames: frames, TxFrames: spareFrames(frames), BusyPoll: x.cfg.BusyPoll, Source: &x.spares}
	switch why := n.AgainstZeroCopy(frames); {
	case q.port.Generic || mode == XDPNative || rxOnly:
		cfg.Mode = xdp.Copy
	case why != "" && mode == XDPZeroCopy:
		return nil, fmt.Errorf("no zero-copy: %s", why)
	case why != "":
		cfg.Mode = xdp.Copy
		x.log.Info("not trying zero-copy: "+why, "interface", n.Name, "queue", q.id)
	case mode == XDPZeroCopy:
		cfg.Mode = xdp.ZeroCopy
	}
	if x.spares.inUse() {
		cfg.BusyPoll = 0 // needs CAP_NET_ADMIN
	}

	// The kernel takes the frames' memory from the node of the CPU that registers it.
	unpin, _ := pace.Pin(q.cpu) // the worker reports a failure
	defer unpin()
	socket, err := xdp.Open(cfg)
	if err != nil && mode == XDPZeroCopy {
		err = fmt.Errorf("%w (XDP mode native copies, and auto chooses)", err)
	}
	return socket, err
}

// steer points the programs at the sockets.
func (x *XDP) steer() error {
	for _, q := range x.queues {
		if q.socket == nil {
			continue
		}
		if err := q.port.program.SetSocket(q.id, q.socket.FD()); err != nil {
			return err
		}
	}
	return nil
}

// divert leaves some queues' requests to the kernel's sockets, and returns once their workers,
// which must be running, have taken those that had come.
func (x *XDP) divert(chosen func(*queue) bool) {
	for _, q := range x.queues {
		if q.socket != nil && chosen(q) {
			q.port.program.ClearSocket(q.id)
		}
	}
	waiting := func(q *queue) bool {
		if q.socket == nil || !chosen(q) {
			return false
		}
		stats, _ := q.socket.Stats() // zero if the kernel will not say
		return stats.RxWaiting > 0
	}
	// The first sleep is for packets that a program has in hand.
	for tries := 0; tries == 0 || tries < 100 && slices.ContainsFunc(x.queues, waiting); tries++ {
		nap(10 * time.Millisecond)
	}
}

// closeSocket needs the queue's worker to have stopped.
func (x *XDP) closeSocket(q *queue) {
	x.mu.Lock()
	defer x.mu.Unlock()
	losses := socketLosses(q.socket)
	q.add(losses)
	_ = q.socket.Close() // fails only to unmap what is not mapped
	q.socket = nil
}
