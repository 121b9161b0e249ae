// Package stream serves a dataplane.Protocol over TCP, Unix and TLS
// connections.
//
// One goroutine accepts connections and deals them to workers, each an epoll loop
// (sockets.go). On the fast path each RX queue has a worker too, which runs TCP
// itself (packets.go). Either gives each ready connection a turn: one read, one
// Feed, and one write from the worker's buffer (batch.go, transfer.go). Only what is
// left over, half a command or a reply that the socket would not take, is
// copied to a buffer of the connection's own, so an idle connection holds
// none. A connection with unsent output is not fed. One whose client has gone
// is fed to the end of what it has sent, and its replies are discarded.
//
// budget.go and admission.go bound those buffers, and ahead.go reads on for
// clients that write everything before they read.
package stream

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/internal/metrics/counters"
)

// Config holds the limits of a Server. A zero field takes its default.
type Config struct {
	// Workers is the number of event loops. The default is 1.
	Workers int
	// MaxConns is the number of connections past which new ones are refused.
	// The default is 1024.
	MaxConns int
	// TurnBytes is how much pipelined input one connection may have served
	// before the others get their turn. The default is 40 KiB.
	TurnBytes int
	// BufferLimit bounds the bytes that the connections of services without a
	// Budget hold together as unfinished commands and unsent replies, apart from
	// one long command or reply. Clients are slowed down to keep within it. The
	// default is 256 MiB.
	BufferLimit int64
	// StallTimeout is how long such a connection may sit on a large buffer while
	// others wait for memory. The default is 5 s.
	StallTimeout time.Duration
	// QueueBuffers bounds what TCP holds for the connections of one queue of the fast path,
	// beyond 16 KiB for each in each direction. The default is 8 MiB.
	QueueBuffers int
	// IdleTimeout closes a connection that has been silent for so long. The
	// default is never.
	IdleTimeout time.Duration
	// Logger gets warnings and, at debug level, each connection's fate. Clients
	// decide how often those occur, so it should limit repeats.
	Logger *slog.Logger
	// Barrier, if not nil, can hold replies back.
	Barrier *dataplane.Barrier
}

// A Service is what the connections of a listener speak.
type Service struct {
	Protocol dataplane.Protocol
	// TLS, if set, is the configuration of the handshake that opens each
	// connection.
	TLS *tls.Config
	// Refusal is sent to a plain connection that is over MaxConns.
	Refusal []byte
	// Budget, if set, bounds what the service's connections hold, in place of
	// BufferLimit. They are not slowed down, and may write any number of commands
	// before they read. Past the limit, the one that holds the most is closed.
	Budget *dataplane.Budget
}

// A Server owns listeners and their connections. Stats, ResetStats and Conns
// may be called at any time, also by a ConnState; the other methods by one
// goroutine at a time.
type Server struct {
	cfg       Config
	epoch     time.Time
	listeners []*listener
	loops     []*sockets
	fast      fastPath
	workers   atomic.Pointer[[]*worker] // of both
	acceptor  *acceptor
	admission admission
	mappings  pool
	noRing    sync.Once // for the line in the log

	running    bool
	stopping   atomic.Bool
	threads    sync.WaitGroup
	handshakes sync.WaitGroup
	abort      context.CancelFunc // ends the handshakes

	open     atomic.Int64
	full     atomic.Bool // the last connection was refused
	registry *counters.Registry
	counters *counters.Worker // of what happens outside the workers
}

// New returns a server without listeners.
func New(cfg Config) (*Server, error) {
	cfg.Workers = max(cfg.Workers, 1)
	cfg.MaxConns = cmp.Or(cfg.MaxConns, 1024)
	cfg.TurnBytes = min(max(cmp.Or(cfg.TurnBytes, 40<<10), 1<<10), 256<<10)
	cfg.BufferLimit = cmp.Or(cfg.BufferLimit, 256<<20)
	cfg.StallTimeout = cmp.Or(cfg.StallTimeout, 5*time.Second)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))

	s := &Server{cfg: cfg, epoch: time.Now(), registry: counters.NewRegistry(numCounters)}
	s.counters = s.registry.Open()
	s.admission.budget.SetLimit(cfg.BufferLimit)
	s.workers.Store(new([]*worker))
	s.fast.init(s)
	var err error
	if s.acceptor, err = newAcceptor(s); err != nil {
		return nil, err
	}
	for range cfg.Workers {
		t, err := newSockets(s)
		if err != nil {
			s.Close()
			return nil, err
		}
		s.loops = append(s.loops, t)
	}
	return s, nil
}

// Start serves each listener with the service that its Endpoint names.
// Connections that were open at Stop, or were adopted, carry on.
func (s *Server) Start(services map[string]Service) error {
	for _, l := range s.listeners {
		service, ok := services[l.Service]
		if !ok {
			return fmt.Errorf("listener %s wants the unknown service %q", l.Address, l.Service)
		}
		l.service = service
	}
	var ctx context.Context
	ctx, s.abort = context.WithCancel(context.Background())
	s.running = true
	s.stopping.Store(false)
	var rings sync.WaitGroup
	rings.Add(len(s.loops))
	for _, t := range s.loops {
		s.threads.Go(func() { t.run(rings.Done) })
	}
	s.threads.Go(func() {
		rings.Wait() // or one could take the descriptor that a refusal frees for a moment
		s.acceptor.run(ctx)
	})
	return nil
}

// Stop lets each worker finish its round, and closes the protocols' handlers.
// Sockets stay open and the kernel queues for them; unfinished TLS handshakes
// are dropped. Start may follow, with other services of the same names.
func (s *Server) Stop() {
	if !s.running {
		return
	}
	s.running = false
	s.stopping.Store(true)
	s.abort()
	s.acceptor.wake.Signal()
	for _, t := range s.loops {
		t.event.Signal()
	}
	s.threads.Wait()
	s.handshakes.Wait()
	for _, t := range s.loops {
		for _, c := range t.w.takeAccepted() {
			t.w.attach(c)
		}
	}
}

// Close stops the server, closes every connection and listener, and removes
// the files of Unix sockets.
func (s *Server) Close() {
	s.Stop()
	for _, l := range s.listeners {
		l.close()
	}
	s.listeners = nil
	for _, w := range s.allWorkers() {
		w.close()
	}
	for _, t := range s.loops {
		t.free()
	}
	s.acceptor.close()
	s.mappings.close()
}

// now is the time on the clock that connections are stamped with.
func (s *Server) now() time.Duration { return time.Since(s.epoch) }

var unixEpoch = time.Unix(0, 0)

func (s *Server) allWorkers() []*worker { return *s.workers.Load() }

// leastLoaded returns the loop with the fewest connections, and counts one
// more for it.
func (s *Server) leastLoaded() *sockets {
	best := s.loops[0]
	for _, t := range s.loops[1:] {
		if t.w.load.Load() < best.w.load.Load() {
			best = t
		}
	}
	best.w.load.Add(1)
	return best
}
