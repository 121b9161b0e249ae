package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/wirekv/wirekv/internal/test/netlab"
	"github.com/wirekv/wirekv/internal/test/netlab/netlabtest"
	"github.com/wirekv/wirekv/internal/test/servertest"
	"github.com/wirekv/wirekv/internal/test/testcert"
	"github.com/wirekv/wirekv/internal/test/testenv"
)

// descriptors counts apart the rings, which each worker opens for itself once it runs.
func descriptors(t *testing.T, s *servertest.Server) (others, rings int) {
	paths, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", s.PID))
	must(t, err)
	for _, path := range paths {
		if target, _ := os.Readlink(path); target == "anon_inode:[io_uring]" {
			rings++
		}
	}
	return len(paths) - rings, rings
}

func TestRestartUnderLoad(t *testing.T) {
	t.Parallel()
	const clients, restarts, workers = 8, 4, 4
	for _, transport := range []string{"tcp", "unix", "udp", "xdp", "xdp-tcp"} {
		for _, file := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/file=%v", transport, file), func(t *testing.T) {
				flags := []string{"-m", "256"}
				if file {
					flags = append(flags, "-e", stateFile(t))
				}
				d := deploy(t, transport, flags...)
				admin, l := d.Dial(), startLoad(t, clients, d.connect)
				d.Restart()
				await(t, "the last step of the restart", func() bool { return strings.Contains(d.Output(), "msg=restarted") })
				open, _ := descriptors(t, d.Server)
				for range restarts - 1 {
					l.advance()
					d.Restart()
				}
				l.advance()
				l.stop()
				// Counters that began again, or a request run twice, would show here.
				await(t, "the counters", func() bool { return admin.Stat("get_hits") >= l.total() })
				expectRows(t, admin.Stats(""), map[string]string{
					"pid": fmt.Sprint(d.PID), "restarts": fmt.Sprint(restarts), "incr_hits": fmt.Sprint(l.total()),
				})
				if d.counter != "" {
					await(t, d.counter, func() bool { return admin.Stat(d.counter) == clients+3*l.total() })
				}
				await(t, "as many descriptors as before", func() bool {
					others, rings := descriptors(t, d.Server)
					return others <= open && rings <= workers
				})
				d.Stop()
			})
		}
	}
}

func TestRestartKeepsWhatIsUnderWay(t *testing.T) {
	t.Parallel()
	onBothTCPs(t, func(t *testing.T, transport string) {
		s := deploy(t, transport, "-U", "0", "-Y", writeFile(t, t.TempDir(), "users", "ann:secret"))
		value := strings.Repeat("0123456789", 90_000)
		writer, reader, stranger := s.client(t), s.client(t), s.client(t)
		writer.Expect(login("ann", "secret"), "STORED")
		reader.Expect(login("ann", "secret"), "STORED")
		writer.Set("large", value)
		writer.Expect("ms brief 1 T100\r\nx\r\n", "HD")
		request := servertest.SetRequest("half", value)
		_, err := writer.Write([]byte(request[:400_000]))
		must(t, err)
		reader.Expect("get"+strings.Repeat(" large", 40)+"\r\n", "VALUE large 0 900000")
		time.Sleep(1100 * time.Millisecond) // so that a renewed TTL or uptime would differ

		s.Restart()

		writer.Expect(request[400_000:], "STORED")
		writer.ExpectValue("half", value)
		for range 39 {
			reader.Expect("", value)
			reader.Expect("", "VALUE large 0 900000")
		}
		reader.Expect("", value)
		reader.Expect("", "END")
		stranger.Expect("get large\r\n", "CLIENT_ERROR unauthenticated")
		line, err := writer.Try("mg brief t\r\n")
		if ttl, _ := strconv.Atoi(strings.TrimPrefix(line, "HD t")); ttl < 1 || ttl > 99 {
			t.Errorf("the TTL is %q (%v)", line, err)
		}
		if writer.Stat("uptime") < 1 {
			t.Error("uptime began again")
		}
	})
}

// install returns a private copy of the binary, and its contents.
func install(t *testing.T, dir string) (path, program string) {
	path, program = filepath.Join(dir, "wirekv"), readFile(t, servertest.Binary(t))
	servertest.Install(t, path, []byte(program))
	return path, program
}

func runs(t *testing.T, s *servertest.Server, path string) bool {
	running, err := os.Stat(fmt.Sprintf("/proc/%d/exe", s.PID))
	must(t, err)
	installed, err := os.Stat(path)
	must(t, err)
	return os.SameFile(running, installed)
}

func TestUnfitBinaryIsRefused(t *testing.T) {
	t.Parallel()
	onBothTCPs(t, func(t *testing.T, transport string) {
		path, program := install(t, t.TempDir())
		s := deployWith(t, transport, servertest.Options{Binary: path}, "-U", "PORT", "-e", stateFile(t))
		tcp, udp := s.client(t), servertest.NewClient(t, servertest.Dial(t, s.from, "udp", s.at(s.Port)))
		tcp.Set("k", "v")
		restart, good := []string{"restart", strconv.Itoa(s.PID)}, servertest.Binary(t)
		unfit := []struct{ program, reason string }{
			{"", "does not run"},
			{program[:len(program)/4], path},
			{"#!/bin/sh\nexit 0\n", "not a wirekv"},
			{"#!/bin/sh\nexec " + good + ` "$@" --dropped-flag`, "--dropped-flag"},
			{"#!/bin/sh\nexec " + good + ` "$1" 99 "$3" "$4"`, "hand-over has format 99"},
			{"#!/bin/sh\nexec " + good + ` "$1" "$2" 99 "$4"`, "store has format 99"},
			// These two pass the check, so the server has stopped and must go back.
			{"#!/bin/sh\necho >>\"$0\"; exec " + good + ` "$@"`, "changed after it was checked"},
			{"#!/bin/sh\nchmod -x \"$0\"; exec " + good + ` "$@"`, "permission denied"},
		}
		for _, u := range unfit {
			servertest.Install(t, path, []byte(u.program))
			expectFailure(t, here, restart, "keeps serving", u.reason)
			tcp.ExpectValue("k", "v")
			udp.ExpectValue("k", "v")
		}
		must(t, os.Remove(path))
		expectFailure(t, here, restart, "no such file")

		servertest.Install(t, path, []byte(program))
		s.Restart()
		if !runs(t, s.Server, path) {
			t.Error("the old binary still runs")
		}
		tcp.ExpectValue("k", "v")
		expectRows(t, tcp.Stats(""), map[string]string{"restarts": "1", "restarts_refused": fmt.Sprint(len(unfit) + 1)})
	})
}

func TestUpgradeByRepointingALink(t *testing.T) {
	t.Parallel()
	old, _ := install(t, t.TempDir())
	link := filepath.Join(t.TempDir(), "memcached")
	must(t, os.Symlink(old, link))
	s := servertest.Start(t, servertest.Options{Binary: link})
	must(t, os.Remove(link))
	must(t, os.Symlink(servertest.Binary(t), link))
	s.Restart()
	if !runs(t, s, servertest.Binary(t)) {
		t.Error("the old binary still runs")
	}
}

func TestRestartAfterChangeOfUser(t *testing.T) {
	t.Parallel()
	pair := netlabtest.Pair(t, netlab.Config{Queues: 2})
	// Nothing in dir can be reached by its path once the server is nobody.
	dir, cert := servertest.Dir(t, ""), testcert.New(t)
	must(t, os.Mkdir(filepath.Join(dir, "bin"), 0o755))
	path, program := install(t, filepath.Join(dir, "bin"))
	writeFile(t, dir, "users", "ann:secret\n")
	s := servertest.Start(t, servertest.Options{Namespace: pair.Server.Namespace, Binary: path, Dir: dir}, append(tlsFlags(t, dir, cert),
		"-u", "nobody", "-Y", "users", "-e", "state", "--busy-poll", "20us", "--xdp", pair.Server.Name, "--udp-allow", pair.Client.IPv4.String())...)
	secure := func() *servertest.Client {
		c := servertest.NewClient(t, tls.Client(servertest.Dial(t, pair.Client.Namespace, "tcp", served(pair.Server.IPv4)), cert.Config()))
		c.Expect(login("ann", "secret"), "STORED")
		return c
	}
	l := startLoad(t, 4, func() net.Conn { return servertest.Dial(t, pair.Client.Namespace, "udp", served(pair.Server.IPv4)) })
	secure().Set("k", "v")
	for range 3 {
		if uid, caps := s.Status("Uid"), s.Status("CapPrm"); uid != "65534 65534 65534 65534" || strings.Trim(caps, "0") != "" || s.Status("Groups") != "" {
			t.Fatalf("user %s, capabilities %s, groups %q", uid, caps, s.Status("Groups"))
		}
		before := secure()
		servertest.Install(t, path, []byte(program))
		s.Restart()
		if !runs(t, s, path) {
			t.Error("the old binary still runs")
		}
		before.ExpectEOF()
		secure().ExpectValue("k", "v")
		l.advance()
	}
	l.stop()
	expectRows(t, secure().Stats(""), map[string]string{"udp_requests": "0"})
	s.Stop()
}

func TestSignalsDuringRestartsDoNotKill(t *testing.T) {
	t.Parallel()
	d := deploy(t, "tcp")
	l := startLoad(t, 2, d.connect)
	for end := time.Now().Add(servertest.Timeout); strings.Count(d.Output(), "msg=restarted") < 15 && time.Now().Before(end); {
		d.Signal(syscall.SIGUSR2)
		d.Signal(syscall.SIGHUP)
		time.Sleep(100 * time.Microsecond)
	}
	l.advance()
	if n := d.Stat("restarts"); n < 15 {
		t.Errorf("%d restarts, want 15", n)
	}
}

func TestStopDuringRestartsIsNotLost(t *testing.T) {
	t.Parallel()
	for i := range 20 {
		s := servertest.Start(t, here, "--rejuvenate-every", "1ms")
		time.Sleep(time.Duration(i) * time.Millisecond)
		s.Signal([]syscall.Signal{syscall.SIGTERM, syscall.SIGUSR1}[i%2])
		if status := s.Wait(); status > 0 {
			t.Errorf("exit status %d", status)
		}
	}
}

func TestRejuvenation(t *testing.T) {
	t.Parallel()
	c := servertest.Start(t, here, "--rejuvenate-every", "50ms").Dial()
	c.Set("k", "v")
	await(t, "three restarts", func() bool { return c.Stat("restarts") >= 3 })
	c.ExpectValue("k", "v")
}

func TestRestartFindsItsServer(t *testing.T) {
	t.Parallel()
	pidFile := filepath.Join(t.TempDir(), "pid")
	s := servertest.Start(t, here, "-P", pidFile)
	for _, args := range [][]string{{"restart", pidFile}, {"restart", "-P", pidFile}} {
		if status, out := servertest.Run(t, here, args...); status != 0 || !strings.Contains(out, fmt.Sprint("process ", s.PID, " restarted")) {
			t.Errorf("%q: status %d: %s", args, status, out)
		}
	}
	expectFailure(t, here, []string{"restart", strconv.Itoa(os.Getpid())}, "not a wirekv server")
	expectFailure(t, here, []string{"restart", pidFile + "x"}, "no such file")
}

// The search runs in a PID namespace, where it can find no server but the test's.
func TestRestartWithoutAName(t *testing.T) {
	t.Parallel()
	script := `"$0" restart
		"$0" -d -l localhost -p 1 && "$0" restart
		"$0" -d -l localhost -p 2 && "$0" restart`
	_, out := servertest.Run(t, servertest.Options{
		Namespace: netlabtest.Namespace(t),
		Wrapper:   []string{testenv.Program(t, "unshare"), "--pid", "--mount-proc", "--kill-child", "sh", "-c", script},
	})
	if !regexp.MustCompile(`^wirekv: found no running server.*\nprocess \d+ restarted.*\nwirekv: found 2 servers.*\n$`).MatchString(out) {
		t.Errorf("got:\n%s", out)
	}
}
