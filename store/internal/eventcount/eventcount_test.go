package eventcount

import (
	"sync"
	"testing"
)

// A lost wake-up makes this hang.
func TestNoEventIsMissed(t *testing.T) {
	var c Count
	for range 20_000 {
		var woken sync.WaitGroup
		next := c.Next()
		go c.Advance()
		woken.Add(1)
		next.Notify(woken.Done)
		woken.Wait()
		if !next.Passed() {
			c.Advance() // woken a little early, by the event before
		}
	}
	if c.Waiting() {
		t.Error("somebody is left waiting")
	}
}
