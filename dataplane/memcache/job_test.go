package memcache

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/wirekv/wirekv/dataplane"
	"github.com/wirekv/wirekv/dataplane/internal/park"
	"github.com/wirekv/wirekv/store"
)

func TestSlowCommandLeavesTheWorkerFree(t *testing.T) {
	proceed, runs := make(chan struct{}), 0
	r := newRig(t, Config{RefreshCerts: func() error { <-proceed; runs++; return nil }})
	c := r.connect()
	c.unconsumed = []byte("mn\r\nrefresh_certs\r\nmn\r\n")
	for range 2 {
		if next := c.feed(); next != dataplane.Delayed || c.replies.String() != "MN\r\n" {
			t.Fatalf("got %q, and next is %d", &c.replies, next)
		}
	}
	r.connect().expect("get a\r\n", replyEnd)
	close(proceed)
	r.await(c.woken)
	c.expect("mn\r\n", "MN\r\nOK\r\nMN\r\nMN\r\n")
	if got := r.sender().say("mn\r\nrefresh_certs\r\nmn\r\n"); got != "MN\r\nOK\r\nMN\r\n" || runs != 2 {
		t.Errorf("a datagram got %q, after %d runs", got, runs)
	}
}

func TestMemoryLimitIsChangedByAJob(t *testing.T) {
	r := newRig(t, Config{})
	r.connect().expect("cache_memlimit 32\r\n", replyOK)
	if got := r.server.store.Stats().Memory; got != 32<<20 || r.waits != 1 {
		t.Errorf("the limit is %d after %d waits", got, r.waits)
	}
}

// With chaos, connections are saved before, after and in the middle of a job's reply.
func TestLongCommandsRunOnce(t *testing.T) {
	const size = 5 << 20
	r := newRigOn(t, Config{MaxValue: 8 << 20}, store.Options{Memory: 128 << 20})
	value := strings.Repeat("0123456789abcdef", size/16)
	stored := fmt.Sprintf("VALUE a 0 %d\r\n<%s>\r\n", size+2, value)
	for seed := range uint64(3) {
		c := r.connectChaotic(seed)
		c.expect(fmt.Sprintf("set a 0 0 %d\r\n%s\r\nappend a 0 0 1\r\n>\r\nms a 1 MP s\r\n<\r\nadd a 0 0 1\r\nx\r\n", size, value),
			fmt.Sprintf("STORED\r\nSTORED\r\nHD s%d\r\nNOT_STORED\r\n", size+2))
		c.expect("get a miss a\r\nmn\r\n", stored+stored+"END\r\nMN\r\n")
		c.expect("gat 100 a\r\nmg a t v\r\nincr a 1\r\n", fmt.Sprintf("%sEND\r\nVA %d t100\r\n<%s>\r\n%s", stored, size+2, value, replyNotNumber))
	}
	replies := packets(r.connectChaotic(1).say(packet(0x01, 0, noExtras8, "b", value) + packet(0x0c, 0, "", "b", "")))
	if len(replies) != 2 || statusOf(replies[0]) != statusOK || replies[1][headerSize+4:] != "b"+value {
		t.Errorf("binary: %.40q", replies)
	}
	s := r.sender()
	if got := s.say("append b 0 0 1\r\n!\r\nmg b s\r\n") + s.say("get b\r\n"); got != fmt.Sprintf("STORED\r\nHD s%d\r\nSERVER_ERROR reply too large for UDP\r\n", size+1) {
		t.Errorf("datagrams: %.80q", got)
	}
	before := r.waits
	r.connect().say("get a\r\n")
	if r.waits == before {
		t.Error("the worker has read a long value itself")
	}
	rows := r.connect().stats("")
	if rows["cmd_set"] != "14" || rows["get_hits"] != "13" || rows["get_misses"] != "3" || rows["touch_hits"] != "3" {
		t.Errorf("counted %s sets, %s hits, %s misses and %s touches", rows["cmd_set"], rows["get_hits"], rows["get_misses"], rows["touch_hits"])
	}
}

func TestLargeReplyWaitsForMemory(t *testing.T) {
	r, value := newRig(t, Config{}), strings.Repeat("v", 100_000)
	r.connect().expect("set a 0 0 100000\r\n"+value+"\r\n", "STORED\r\n")
	requests := []string{"get a\r\n", "gat 0 a\r\n", "mg a v\r\n", packet(0x00, 0, "", "a", "")}
	for _, request := range requests {
		c, free := r.connect(), 0
		c.connState = r.handler.Converse(dataplane.Peer{Wake: c.woken.wake, Reserve: func(n int) bool { return n <= free }})
		c.unconsumed = []byte(request)
		if next := c.feed(); next != dataplane.Delayed || c.replies.Len() > 0 {
			t.Fatalf("%q: %d bytes of reply without memory, and next is %d", request, c.replies.Len(), next)
		}
		free = 2 * len(value)
		c.feed()
		if !strings.Contains(c.replies.String(), value) || len(c.unconsumed) > 0 {
			t.Errorf("%q gets %.40q", request, &c.replies)
		}
	}
	if rows := r.connect().stats(""); rows["get_hits"] != "3" || rows["touch_hits"] != "1" {
		t.Errorf("counted %s hits and %s touches, want 3 and 1", rows["get_hits"], rows["touch_hits"])
	}
}

func TestJobDecodesItsKeyOnce(t *testing.T) {
	c := newRig(t, Config{MaxValue: 8 << 20}).connect()
	// The key is "YWJj", which in turn is "abc" in base64.
	c.expect("ms WVdKag== 3000000 b\r\n"+strings.Repeat("v", 3000000)+"\r\n", "HD\r\n")
	if c.waits == 0 {
		t.Error("the command was no job")
	}
	c.expect("mg YWJj s\r\nmg abc s\r\n", "HD s3000000\r\nEN\r\n")
}

func TestRunLeavesItsRequestAlone(t *testing.T) {
	r := newRig(t, Config{})
	inputs := []string{"ms YQ== 1 b F1 T9 C7\r\nx\r\n", "set a 1 2 1 noreply\r\nx\r\n", packet(0x01, 0, "flag\x00\x00\x00\x09", "a", "x")}
	for _, cmd := range textTable {
		for _, args := range []string{"", " noreply", " 1 noreply", " automove 1 noreply", " YQ== b"} {
			inputs = append(inputs, cmd.name+args+"\r\n")
		}
	}
	for _, in := range inputs {
		c := r.connect().connState.(*connState)
		batch, _ := c.parse([]byte(in), 0)
		for _, parsed := range batch {
			ran := parsed
			ran.cmd.run(c, &ran, nil)
			c.Release()
			if !reflect.DeepEqual(ran, parsed) {
				t.Errorf("%q has changed its request", in)
			}
		}
	}
}

func TestCommandThatWaitsForMemoryHasChangedNothing(t *testing.T) {
	r, value := newRig(t, Config{}), strings.Repeat("v", 30000)
	for request, head := range map[string]string{
		"gat -1 a\r\n": "VALUE a 0 30000\r\n", "mg a v T-1\r\n": "VA 30000\r\n", "mg a v h\r\n": "VA 30000 h0\r\n",
	} {
		c, free := r.connect(), false
		c.expect("delete a noreply\r\nset a 0 0 30000\r\n"+value+"\r\n", "STORED\r\n")
		c.connState = r.handler.Converse(dataplane.Peer{Wake: c.woken.wake, Reserve: func(int) bool { return free }})
		c.unconsumed = []byte(request)
		c.feed()
		r.connect().expect("mg a u t\r\n", "HD t-1\r\n")
		free = true
		c.feed()
		if !strings.HasPrefix(c.replies.String(), head+value) {
			t.Errorf("%q gets %.40q", request, &c.replies)
		}
	}
}

func TestValueOverTheLimitReservesItsLength(t *testing.T) {
	r, value := newRigOn(t, Config{MaxValue: 8 << 20}, store.Options{Memory: 64 << 20}), strings.Repeat("v", 6<<20)
	r.connect().expect("set a 0 0 6291456\r\n"+value+"\r\n", "STORED\r\n")
	r.server.config.MaxValue = 1 << 20 // as if a Redis client had written it
	for _, request := range []string{"get a\r\n", "gat 0 a\r\n", "mg a v\r\n", packet(0x00, 0, "", "a", "")} {
		c, reserved := r.connect(), 0
		c.connState = r.handler.Converse(dataplane.Peer{Wake: c.woken.wake, Reserve: func(n int) bool { reserved = n; return true }})
		if reply := c.say(request); !strings.Contains(reply, value) || reserved < len(value) {
			t.Errorf("%q gets %d bytes, with %d reserved", request, len(reply), reserved)
		}
	}
	if got := r.sender().say("mg a s\r\n"); got != "HD s6291456\r\n" {
		t.Errorf("a datagram gets %q", got)
	}
}

func TestDatagramsOfLongValues(t *testing.T) {
	r := newRigOn(t, Config{MaxValue: 8 << 20}, store.Options{Memory: 64 << 20})
	s, value := r.sender(), strings.Repeat("v", 1000000)
	r.connect().expect("set a 0 0 1000000\r\n"+value+"\r\nset b 0 0 5000000\r\n"+strings.Repeat(value, 5)+"\r\n", "STORED\r\nSTORED\r\n")
	r.waits = 0
	if got := s.say("get a a\r\n"); got != strings.Repeat("VALUE a 0 1000000\r\n"+value+"\r\n", 2)+replyEnd || r.waits > 0 {
		t.Errorf("got %.40q after %d waits", got, r.waits)
	}

	postpone := func(request string) (*parkedDatagram, waker) {
		woken := make(waker, 1)
		r.handler.Prepare([][]byte{[]byte(request)})
		r.handler.Answer(0, nil, s.limit)
		defer r.handler.Release()
		return r.handler.Postpone(woken.wake).(*parkedDatagram), woken
	}
	get, woken := postpone("get b\r\n")
	r.await(woken)
	reply, _ := get.Job.Outcome()
	if held := len(reply); held <= s.limit || get.Size() < held {
		t.Errorf("a parked datagram of size %d holds %d bytes", get.Size(), held)
	}

	r.server.copying <- struct{}{}
	queued, woken := postpone("append b 0 0 1\r\n!\r\n")
	r.handler.(park.Canceler).CancelJobs()
	<-r.server.copying
	r.await(woken)
	if reply, done := queued.Continue(s.limit); !done || len(reply) > 0 {
		t.Errorf("a canceled datagram answers %q, %v", reply, done)
	}
	r.handler = r.server.NewHandler()
	defer r.handler.Close()
	r.connect().expect("mg b s\r\n", "HD s5000000\r\n")
}

func TestTurnEndsByWork(t *testing.T) {
	r := newRigOn(t, Config{}, store.Options{Memory: 256 << 20})
	for _, pair := range []string{"touch a 100 noreply\r\ntouch a 200 noreply\r\n", strings.Repeat("append a 0 0 1 noreply\r\nx\r\n", 2)} {
		c := r.connect()
		c.expect("set a 0 0 30000\r\n"+strings.Repeat("v", 30000)+"\r\n", "STORED\r\n")
		c.unconsumed = []byte(strings.Repeat(pair, 100))
		if next := c.feed(); next != dataplane.NeedRoom || len(c.unconsumed) < 75*len(pair) {
			t.Errorf("%q: one turn left %d bytes, and next is %d", pair, len(c.unconsumed), next)
		}
		c.expect("mn\r\n", "MN\r\n")
	}
	if got := r.sender().say(strings.Repeat("append a 0 0 1 noreply\r\nx\r\n", 50) + "mg a s\r\n"); got != "HD s30250\r\n" {
		t.Errorf("a datagram got %q", got)
	}
}

func TestLongValueIsCopiedOnlyIfNeeded(t *testing.T) {
	r, value := newRig(t, Config{}), strings.Repeat("v", 500000)
	for request, want := range map[string]string{
		"touch a 100\r\n":          "TOUCHED\r\n",
		"add a 0 0 1\r\nx\r\n":     "NOT_STORED\r\n",
		"replace a 0 0 1\r\nx\r\n": "STORED\r\n",
		"cas a 0 0 1 0\r\nx\r\n":   "EXISTS\r\n",
		"cas a 0 0 1 1\r\nx\r\n":   "EXISTS\r\n",
		"ms a 1 E7 c\r\nx\r\n":     "HD c7\r\n",
		"md a I\r\n":               "HD\r\n",
		"incr a 1\r\n":             replyNotNumber,
	} {
		r.connect().expect("set a 0 0 1\r\nx\r\nset a 0 0 500000\r\n"+value+"\r\n", "STORED\r\nSTORED\r\n")
		c := r.connect()
		c.connState = r.handler.Converse(dataplane.Peer{Wake: c.woken.wake, Reserve: func(n int) bool {
			t.Errorf("%q reserves %d bytes", request, n)
			return true
		}})
		c.expect(request, want)
	}
	c, spaces := r.connect(), strings.Repeat(" ", 499998)
	c.expect("set a 0 0 500000\r\n"+value+"\r\ntouch a 100\r\nmg a t v\r\n", "STORED\r\nTOUCHED\r\nVA 500000 t100\r\n"+value+"\r\n")
	for _, number := range []string{"41" + spaces, spaces + "41"} {
		c.expect("set a 0 0 500000\r\n"+number+"\r\nincr a 1\r\n", "STORED\r\n42\r\n")
	}
}
