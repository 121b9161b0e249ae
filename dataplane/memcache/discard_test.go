package memcache

import (
	"fmt"
	"strings"
	"testing"
)

// mn stands for any command: were it run, its reply would show.
const smuggled = "mn\r\nmn"

func TestDataOfARefusedCommandIsDiscarded(t *testing.T) {
	r, long := newRig(t, Config{}), strings.Repeat("k", maxKey+1)
	lines := map[string]string{
		"cas a 0 0 %d":           replyError,
		"cas a 0 0 %d x":         replyBadFormat,
		"cas a 0 0 %d noreply":   "",
		"ms " + long + " %d":     replyBadFormat,
		"ms a %d Tx":             replyBadToken,
		"ms a %d !":              "CLIENT_ERROR invalid flag\r\n",
		"ms ! %d b":              "CLIENT_ERROR error decoding key\r\n",
		"ms a %d MZ":             "CLIENT_ERROR invalid mode for ms M token\r\n",
		"ms a %d O" + long[:100]: replyLongOpaque,
	}
	for _, name := range []string{"set", "add", "replace", "append", "prepend", "cas"} {
		end := ""
		if name == "cas" {
			end = " 1"
		}
		for _, args := range []string{" a x 0", " a -1 0", " a 4294967296 0", " a 0 1.5", " " + long + " 0 0"} {
			lines[name+args+" %d"+end] = replyBadFormat
			lines[name+args+" %d"+end+" noreply"] = ""
		}
		lines[name+" a 0 0 %d and far too many more words"] = replyError
	}
	for line, want := range lines {
		request := fmt.Sprintf(line+"\r\n%s\r\nget a\r\n", len(smuggled), smuggled)
		for seed := range uint64(5) {
			r.connectChaotic(seed).expect(request, want+replyEnd)
		}
		if got := r.sender().say(request); got != want+replyEnd {
			t.Errorf("%.40q as a datagram gets %q", line, got)
		}
	}
}

func TestNothingRunsAfterALineOverTheLimit(t *testing.T) {
	r := newRig(t, Config{})
	request := "set " + strings.Repeat("k", maxCommand) + " 0 0 6\r\n" + smuggled + "\r\n"
	for _, say := range []func(string) string{r.connect().say, r.sender().say, newRig(t, Config{TextAuth: isAlice}).connect().say} {
		if got := say(request); got != "CLIENT_ERROR line too long\r\n" {
			t.Errorf("got %q", got)
		}
	}
}

func TestDataOfARefusedPacketIsDiscarded(t *testing.T) {
	r, noop := newRig(t, Config{MaxValue: 1024}), packet(0x0a, 0, "", "", "")
	for _, request := range []string{
		packet(0xff, 0, "", "", noop), packet(0x01, 0, "", "a", noop), packet(0x00, 0, "", "a", noop),
		packet(0x01, 0, noExtras8, strings.Repeat("k", maxKey+1), noop), packet(0x01, 0, noExtras8, "a", strings.Repeat(noop, 100)),
	} {
		for _, say := range []func(string) string{r.connectChaotic(1).say, r.sender().say} {
			if replies := packets(say(request)); len(replies) != 1 || statusOf(replies[0]) == statusOK {
				t.Errorf("%.30q gets %q", request, replies)
			}
		}
	}
}

func TestDataIsNoLogin(t *testing.T) {
	r := newRig(t, Config{TextAuth: isAlice})
	const login, refusal = "set a 0 0 12\r\nalice secret", "CLIENT_ERROR unauthenticated\r\n"
	for _, line := range []string{"add a 0 0 %d", "cas a 0 0 %d 1", "append a x 0 %d", "ms a %d"} {
		r.connectChaotic(1).expect(fmt.Sprintf(line+"\r\n%s\r\nget a\r\n", len(login), login), refusal+refusal)
	}
}
