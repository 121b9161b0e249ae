package admin

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"
)

// A health check must get through however many other clients there are. So requests
// that wait cannot have all the connections, and a connection that waits for its
// client, to send or to read, makes way for a new one.
const (
	maxConns   = 64
	maxWaiting = 48
	// grace is how long a connection may wait for its client before it makes way.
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
	idleSince map[net.Conn]time.Time // zero while a handler works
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

// setIdle notes since when c has waited for its client, unless it has made way.
func (l *connLimit) setIdle(c net.Conn, since time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, open := l.idleSince[c]; open {
		l.idleSince[c] = since
	}
}

func (l *connLimit) forget(c net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.idleSince, c)
}

// connKey finds a request's connection in its context.
type connKey struct{}

// serve keeps a connection from making way while next works. net/http's own idea of
// an active connection will not do: that includes draining a body, and a blocked write.
func (l *connLimit) serve(next http.Handler, w http.ResponseWriter, r *http.Request) {
	c := r.Context().Value(connKey{}).(net.Conn)
	l.setIdle(c, time.Time{})
	next.ServeHTTP(idleWriter{w, l, c}, r)
	l.setIdle(c, time.Now())
}

// An idleWriter counts the time in Write as waiting for the client.
type idleWriter struct {
	http.ResponseWriter
	limit *connLimit
	conn  net.Conn
}

func (w idleWriter) Write(p []byte) (int, error) {
	w.limit.setIdle(w.conn, time.Now())
	defer w.limit.setIdle(w.conn, time.Time{})
	return w.ResponseWriter.Write(p)
}

// Unwrap is for http.ResponseController.
func (w idleWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// refuseBody answers a request that has a body, for which no route has a use.
func refuseBody(w http.ResponseWriter) {
	// net/http would wait for the body, to discard it. If this fails, it makes way.
	_ = http.NewResponseController(w).SetReadDeadline(time.Now())
	w.Header().Set("Connection", "close")
	http.Error(w, "a request must have no body", http.StatusRequestEntityTooLarge)
}
