package keylock

import "testing"

func TestLocksAreExact(t *testing.T) {
	table := NewTable(1)
	var a, b Holder
	for hash := range uint64(100) {
		if table.Lock(0, hash, []*Holder{&a, &b}[hash%2]) != nil {
			t.Fatalf("key %d is taken", hash)
		}
	}
	for hash := range uint64(100) {
		table.Unlock(0, hash, &a)
	}
	for hash := range uint64(100) {
		if got, want := table.Holder(0, hash), []*Holder{nil, &b}[hash%2]; got != want {
			t.Errorf("key %d has the wrong holder", hash)
		}
	}
	if n := table.Len(0); n != 50 {
		t.Errorf("%d locks, want 50", n)
	}
}

func TestLongWaiterGetsTheKeyNext(t *testing.T) {
	table := NewTable(1)
	var short, old, young Holder
	old.SetAge(1)
	young.SetAge(2)
	if !old.MayWaitFor(&young) || young.MayWaitFor(&old) || short.MayWaitFor(&old) || !young.MayWaitFor(&short) {
		t.Error("the order of waiting allows a cycle")
	}
	table.Lock(0, 7, &short)
	if table.Lock(0, 7, &old) != &short {
		t.Fatal("two have one key")
	}
	table.Unlock(0, 7, &short)
	if table.Lock(0, 7, &short) != &old || table.Lock(0, 7, &old) != nil {
		t.Error("the short holder took the key again")
	}

	// One that has given up waiting inherits nothing.
	table.Lock(0, 8, &short)
	table.Lock(0, 8, &young)
	table.Unlock(0, 8, &young)
	table.Unlock(0, 8, &short)
	if table.Holder(0, 8) != nil {
		t.Error("the key stays locked")
	}
}

func TestFewLocksInOneShardDoNotAllocate(t *testing.T) {
	table := NewTable(1)
	var h Holder
	n := testing.AllocsPerRun(10, func() {
		for hash := range uint64(smallMap) {
			table.Lock(0, hash, &h)
		}
		for hash := range uint64(smallMap) {
			table.Unlock(0, hash, &h)
		}
	})
	if n > 0 {
		t.Errorf("%v allocations", n)
	}
}
