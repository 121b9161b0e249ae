package admin

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"
)

// A health check must get through however many other clients there are. So requests
// that wait cannot have all the connections, and a connection without a request
// makes way for a new one.
const (
	maxConns   = 64
	maxWaiting = 48
	// grace is how long a connection may be without a request before it makes way.
	grace = 100 * time.Millisecond
)

// A waitLimit counts the requests that take as long as their clients choose.
type waitLimit chan struct{}

func (l waitLimit) wrap(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case l <- struct{}{}:
			defer func() { <-l }()
			next(w, r)
		default:
			w.Header().Set("Connection", "close")
			w.Header().Set("Retry-After", "1")
			http.Error(w, "too many requests are waiting", http.StatusTooManyRequests)
		}
	}
}

// A connLimit keeps an endpoint to maxConns connections.
type connLimit struct {
	mu        sync.Mutex
	idleSince map[net.Conn]time.Time // zero during a request
}

// admit returns when there is room for c, or ctx ends. The connections
// after it wait in the kernel meanwhile.
func (l *connLimit) admit(ctx context.Context, c net.Conn) {
	for !l.makeRoom() && ctx.Err() == nil {
		time.Sleep(grace / 10)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idleSince[c] = time.Now()
}

func (l *connLimit) makeRoom() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.idleSince) < maxConns {
		return true
	}
	var idlest net.Conn
	earliest := time.Now().Add(-grace)
	for c, since := range l.idleSince {
		if !since.IsZero() && since.Before(earliest) {
			idlest, earliest = c, since
		}
	}
	if idlest != nil {
		delete(l.idleSince, idlest)
		idlest.Close()
	}
	return idlest != nil
}

// note follows a connection that has been admitted.
func (l *connLimit) note(c net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, open := l.idleSince[c]
	switch {
	case open && state == http.StateActive:
		l.idleSince[c] = time.Time{}
	case open && state == http.StateIdle:
		l.idleSince[c] = time.Now()
	default:
		delete(l.idleSince, c)
	}
}
