package stream

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/internal/test/testcert"
)

// toy is a protocol with one command for each thing that a transport must
// cope with:
//
//	count       answers the connection's number of counts so far, after toy.name
//	put N       answers the checksum of the N bytes that follow
//	get N       answers N bytes at once
//	fetch N     is get, once the transport has the memory
//	upload N    is put, and tells the transport its length
//	echo N      answers the N bytes that follow as they come
//	keep N      holds N more bytes, and answers "kept"
//	lend N      is put, on another goroutine that waits for the gate's go-ahead
//	stream N    answers N bytes, stopping at the limit
//	park, delay answer "through" once the gate is open
//	block       holds up the worker until the gate's go-ahead
//	quit        hangs up
type toy struct {
	dataplane.Handler
	name string
	gate *gate
}

func (p toy) NewHandler() dataplane.Handler { return p }
func (toy) Release()                        {}
func (toy) Close()                          {}

func (p toy) Converse(peer dataplane.Peer) dataplane.ConnState {
	return &toyTalk{toy: p, peer: peer}
}

func (p toy) Resume(peer dataplane.Peer, saved []byte) (dataplane.ConnState, error) {
	t := &toyTalk{toy: p, peer: peer}
	_, err := fmt.Sscan(string(saved), &t.count, &t.owed)
	return t, err
}

type toyTalk struct {
	toy
	peer        dataplane.Peer
	count, owed int

	length, echoing, kept int
	lent                  chan string // the reply to a lend
	lentLength            int
}

func (t *toyTalk) Unfinished() (int, bool) { return t.length, t.echoing > 0 }
func (t *toyTalk) Held() int               { return t.kept }
func (t *toyTalk) Overrun() []byte         { t.kept = 0; return []byte("overrun\n") }

func (t *toyTalk) Settle(out []byte) (int, []byte) {
	if t.lent == nil {
		return 0, out
	}
	t.gate.goAhead <- struct{}{}
	return t.lentLength, append(out, <-t.lent...)
}

func (t *toyTalk) lend(value []byte, length int) {
	release := t.peer.Retain()
	t.lent, t.lentLength = make(chan string, 1), length
	t.gate.pass(t)
	go func() {
		<-t.gate.goAhead
		sum := fmt.Sprintln(crc32.ChecksumIEEE(value))
		release()
		t.gate.sums <- sum
		t.lent <- sum
	}()
}

func (t *toyTalk) Save() []byte { return fmt.Append(nil, t.count, t.owed) }

func (t *toyTalk) Close() { t.gate.leave(t) }

func (t *toyTalk) Feed(in, out []byte, limit int) (int, []byte, dataplane.Next) {
	for used := 0; ; {
		n := max(min(t.owed, limit-len(out)), 0)
		out, t.owed = appendCountdown(out, t.owed, n), t.owed-n
		if len(out) >= limit {
			return used, out, dataplane.NeedRoom
		}
		n = min(t.echoing, len(in)-used)
		out, used, t.echoing, t.length = append(out, in[used:used+n]...), used+n, t.echoing-n, 0
		line, body, whole := bytes.Cut(in[used:], []byte("\n"))
		if !whole {
			return used, out, dataplane.NeedInput
		}
		verb, arg, _ := bytes.Cut(line, []byte(" "))
		n = 0
		if len(arg) > 0 {
			n, _ = strconv.Atoi(string(arg))
		}
		switch string(verb) {
		case "count":
			t.count++
			out = append(strconv.AppendInt(append(out, t.name...), int64(t.count), 10), '\n')
		case "put", "upload", "lend":
			if string(verb) == "upload" {
				t.length = len(line) + 1 + n
			}
			if len(body) < n {
				return used, out, dataplane.NeedInput
			}
			if string(verb) == "lend" {
				if t.lent == nil {
					t.lend(body[:n], len(line)+1+n)
				}
				return used, out, dataplane.Delayed
			}
			out = append(strconv.AppendUint(out, uint64(crc32.ChecksumIEEE(body[:n])), 10), '\n')
			used += n
		case "get":
			out = appendCountdown(out, n, n)
		case "fetch":
			if !t.peer.Reserve(n) {
				return used, out, dataplane.Delayed
			}
			out = appendCountdown(t.peer.Grow(out, n), n, n)
		case "block":
			t.gate.blocked <- struct{}{}
			<-t.gate.goAhead
		case "echo":
			t.echoing = n
		case "keep":
			t.kept += n
			out = append(out, "kept\n"...)
		case "stream":
			t.owed = n
		case "park", "delay":
			if !t.gate.pass(t) {
				return used, out, map[string]dataplane.Next{"park": dataplane.Parked, "delay": dataplane.Delayed}[string(verb)]
			}
			out = append(out, "through\n"...)
		default:
			return used + len(line) + 1, out, dataplane.Hangup
		}
		used += len(line) + 1
	}
}

var countdown = func() (p [251]byte) {
	for i := range p {
		p[i] = byte(250 - i)
	}
	return p
}()

// appendCountdown appends n bytes that count down from start, modulo 251.
func appendCountdown(p []byte, start, n int) []byte {
	for at := 250 - start%251; n > 0; at = 0 {
		run := countdown[at:min(at+n, len(countdown))]
		p, n = append(p, run...), n-len(run)
	}
	return p
}

func pattern(n int) []byte { return appendCountdown(make([]byte, 0, n), n, n) }

// put returns a put command of n bytes and its reply.
func put(n int) (request, reply string) { return withValue("put", n) }

func withValue(verb string, n int) (request, reply string) {
	value := pattern(n)
	return fmt.Sprintf("%s %d\n%s", verb, n, value), fmt.Sprintln(crc32.ChecksumIEEE(value))
}

var transports = []string{"tcp", "unix", "tls"}

// A fixture is a running server with a listener for each transport.
type fixture struct {
	*Server
	t        *testing.T
	services map[string]Service
	addrs    map[string]string
	gate     *gate
	budget   *dataplane.Budget // of the listeners "greedy" and "greedy-tls"
}

func start(t *testing.T, cfg Config) *fixture {
	t.Helper()
	s, err := New(cfg)
	must(t, err)
	g := &gate{waiting: make(map[*toyTalk]bool), blocked: make(chan struct{}), goAhead: make(chan struct{}), sums: make(chan string, 1)}
	f := &fixture{Server: s, gate: g, t: t, addrs: make(map[string]string), services: map[string]Service{
		"plain": {Protocol: toy{gate: g}, Refusal: []byte("full\n")},
		"tls":   {Protocol: toy{gate: g}, TLS: testcert.New(t).Config()},
		"other": {Protocol: toy{name: "other", gate: g}},
	}}
	f.budget = new(dataplane.Budget)
	f.services["greedy"] = Service{Protocol: toy{gate: g}, Budget: f.budget}
	f.services["greedy-tls"] = Service{Protocol: toy{gate: g}, Budget: f.budget, TLS: f.services["tls"].TLS}
	t.Cleanup(func() { f.Close() })
	for name, e := range map[string]Endpoint{
		"tcp":        {Network: "tcp", Address: "127.0.0.1:0", Service: "plain"},
		"tls":        {Network: "tcp", Address: "127.0.0.1:0", Service: "tls"},
		"other":      {Network: "tcp", Address: "127.0.0.1:0", Service: "other"},
		"greedy":     {Network: "tcp", Address: "127.0.0.1:0", Service: "greedy"},
		"greedy-tls": {Network: "tcp", Address: "127.0.0.1:0", Service: "greedy-tls"},
		"unix":       {Network: "unix", Address: filepath.Join(t.TempDir(), "s"), Service: "plain", Mode: 0o700},
	} {
		f.addrs[name], err = s.Listen(e)
		must(t, err)
	}
	must(t, s.Start(f.services))
	return f
}

type client struct {
	net.Conn
	t *testing.T
	r *bufio.Reader
}

func (f *fixture) dial(transport string) *client {
	f.t.Helper()
	network := "tcp"
	if transport == "unix" {
		network = "unix"
	}
	c, err := net.Dial(network, f.addrs[transport])
	must(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	must(f.t, c.SetDeadline(time.Now().Add(time.Minute)))
	wrapped := c
	if strings.HasSuffix(transport, "tls") {
		wrapped = tls.Client(c, f.services["tls"].TLS)
	}
	return &client{Conn: wrapped, t: f.t, r: bufio.NewReader(wrapped)}
}

// send and expect may run on any goroutine.
func (c *client) send(request string) {
	c.t.Helper()
	if _, err := io.WriteString(c, request); err != nil {
		c.t.Errorf("send: %v", err)
	}
}

func (c *client) expect(want string) {
	c.t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(c.r, got); err != nil || string(got) != want {
		c.t.Errorf("got %d bytes %.40q (%v), want %d bytes %.40q", n, got[:n], err, len(want), want)
	}
}

func (c *client) ask(request, want string) {
	c.t.Helper()
	c.send(request)
	c.expect(want)
}

func (c *client) expectEOF() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.r); err != nil || len(rest) > 0 {
		c.t.Errorf("got %.40q (%v), want a clean end", rest, err)
	}
}

func (f *fixture) await(what string, done func(Stats) bool) {
	f.t.Helper()
	for end := time.Now().Add(30 * time.Second); !done(f.Stats()); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(end) {
			f.t.Fatalf("timed out waiting for %s: %+v", what, f.Stats())
		}
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// The race detector finds most changes to what idle connections share, and this finds the rest.
func TestMain(m *testing.M) {
	m.Run()
	if !reflect.DeepEqual(noHoldings, new(holdings)) {
		panic(fmt.Sprintf("a connection has changed noHoldings: %+v", noHoldings))
	}
}
