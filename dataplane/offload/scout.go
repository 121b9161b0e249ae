package offload

import (
	"math/rand/v2"

	"github.com/wirekv/wirekv/dataplane"
)

// A scout looks at one request in sampleEvery, and at one of every batch. So a
// worker with time to spare learns quickly, and a busy one pays little.
const sampleEvery = 8

// maxFills bounds the copies of each sort, new and renewed, that a batch waits for.
const maxFills = 16

// Watch returns p with handlers that also choose keys and make copies. It is for
// the datagram transports whose requests pass a tier.
func (o *Offloader) Watch(p dataplane.Protocol) dataplane.Protocol { return watched{p, o} }

type watched struct {
	protocol  dataplane.Protocol
	offloader *Offloader
}

func (w watched) NewHandler() dataplane.Handler {
	return &scout{Handler: w.protocol.NewHandler(), filler: filler{Offloader: w.offloader}}
}

// A scout is a worker's handler, with the sampling around it.
type scout struct {
	dataplane.Handler
	filler filler
	recent recentKeys
	wants  []want
	bytes  []byte // of the wants: replies overwrite the requests
	name   [MaxKey]byte
}

func (s *scout) Prepare(requests [][]byte) {
	s.Handler.Prepare(requests)
	if len(requests) == 0 {
		return
	}
	for i := rand.N(min(len(requests), sampleEvery)); i < len(requests); i += sampleEvery {
		if w, ok := parseRead(requests[i]); ok && s.recent.repeats(w) && len(s.wants) < maxFills {
			w.name, w.element = s.keep(w.name), s.keep(w.element)
			s.wants = append(s.wants, w)
		}
	}
}

func (s *scout) keep(b []byte) []byte {
	s.bytes = append(s.bytes, b...)
	return s.bytes[len(s.bytes)-len(b):]
}

// Release makes the copies: a transaction may wait, which needs the handler's
// session released.
func (s *scout) Release() {
	s.Handler.Release()
	for _, w := range s.wants {
		s.filler.fill(w)
	}
	s.wants, s.bytes = s.wants[:0], s.bytes[:0]
	for range maxFills {
		w, ok := s.filler.refills.pop(&s.name)
		if !ok {
			break
		}
		s.filler.fill(w)
	}
}

func (s *scout) Close() {
	s.Handler.Close()
	if s.filler.session != nil {
		s.filler.session.Close()
	}
}
