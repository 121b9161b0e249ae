package admin

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
)

func get(path, host string) string {
	return fmt.Sprintf("GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", path, host)
}

func TestOtherClientsCannotKeepAHealthCheckOut(t *testing.T) {
	for kind, text := range map[string]string{
		"waiting":   get("/status.json?over=1m", "localhost"),
		"profiling": get("/debug/pprof/heap?seconds=9", "localhost"),
		"idle":      get("/readyz", "localhost"),
		"silent":    "",
		"slow":      "GET / HT",
	} {
		s := newSite(t)
		e := s.serve(Routes(fullServer{}, Options{PProf: true}).ServeHTTP)
		for range 2 * maxConns {
			s.send(text)
		}
		for path, want := range map[string]string{"/healthz": "ok", "/metrics": "wirekv_", "/status.json": "{"} {
			if got := answer(s.send(get(path, "localhost"))); !strings.Contains(got, want) {
				t.Errorf("beside %s clients, %s gives %.40q", kind, path, got)
			}
		}
		e.Stop()
	}
}

func TestRequestsWithABodyAreRefused(t *testing.T) {
	s := newSite(t)
	defer s.serve(Routes(fullServer{}, Options{}).ServeHTTP).Stop()
	for header, want := range map[string]string{
		"Content-Length: 0":          "ok\n",
		"Content-Length: 5":          "a request must have no body\n",
		"Transfer-Encoding: chunked": "a request must have no body\n",
	} {
		if got := answer(s.send("GET /healthz HTTP/1.1\r\nHost: localhost\r\n" + header + "\r\n\r\n")); got != want {
			t.Errorf("with %s: got %q", header, got)
		}
	}
}

func TestConnectionsThatWaitForTheirClientsMakeWay(t *testing.T) {
	const unsent = " HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n"
	for _, text := range []string{"OPTIONS *" + unsent + "\r\n", "GET /" + unsent + "Expect: more\r\n\r\n", get("/endless", "localhost")} {
		s := newSite(t)
		e := s.serve(func(w http.ResponseWriter, r *http.Request) {
			_, err := fmt.Fprint(w, "served")
			for block := make([]byte, 64<<10); err == nil && r.URL.Path == "/endless"; {
				_, err = w.Write(block)
			}
		})
		for range maxConns {
			s.send(text)
		}
		if got := answer(s.send(request)); got != "served" {
			t.Errorf("beside %q, a request gets %q", text, got)
		}
		// Had the request waited for their time-outs, the others would have gone too.
		e.limit.mu.Lock()
		open := len(e.limit.idleSince)
		e.limit.mu.Unlock()
		if open != maxConns {
			t.Errorf("beside %q, %d connections are left", text, open)
		}
		e.Stop()
	}
}

func TestWaitingRequestsAreBounded(t *testing.T) {
	s, entered := newSite(t), make(chan struct{})
	e := s.serve(make(waitLimit, 1).wrap(func(w http.ResponseWriter, r *http.Request) {
		close(entered)
		<-r.Context().Done()
		fmt.Fprint(w, "served")
	}))
	first := s.send(request)
	<-entered
	if got := answer(s.send(request)); !strings.Contains(got, "too many") {
		t.Errorf("a request past the limit gets %q", got)
	}
	for range 2 * maxConns {
		s.send("")
	}
	answer(s.send(request)) // by then, all of those have been accepted
	e.Stop()
	if got := answer(first); got != "served" {
		t.Errorf("the request that was waiting gets %q", got)
	}
}

func TestLoopbackShowsSecretsOnlyUnderItsOwnNames(t *testing.T) {
	s := newSite(t)
	defer s.serve(Routes(fullServer{}, Options{Keys: true, PProf: true}).ServeHTTP).Stop()
	own, err := os.Hostname()
	must(t, err)
	for host, want := range map[string]bool{
		s.addr: true, "localhost": true, "LocalHost.:9150": true, "[::1]:9150": true, own: true,
		"other.example:9150": false, "localhost.other.example": false, "127.0.0.1.other.example": false,
	} {
		for path, secret := range map[string]string{"/status.json?over=1ms&keys=1": "secret", "/debug/pprof/goroutine?debug=1": "goroutine profile"} {
			if got := strings.Contains(answer(s.send(get(path, host))), secret); got != want {
				t.Errorf("%s for %s: shown is %v", path, host, got)
			}
		}
		if got := answer(s.send(get("/healthz", host))); got != "ok\n" {
			t.Errorf("/healthz for %s: %q", host, got)
		}
	}
}
