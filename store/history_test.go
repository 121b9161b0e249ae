package store

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// The race detector cannot see mapped memory, so concurrency is checked by its
// results: each key's history must have an order in which it makes sense.

type call struct {
	key   int
	op    string
	value uint64 // what is written
}

type result struct {
	status Status
	value  uint64
}

// register is a key that holds a value, or 0 for none. If lossy, it may also be
// evicted at any moment.
func register(lossy bool) porcupine.Model {
	return porcupine.Model{
		Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
			for _, op := range history {
				key := op.Input.(call).key
				for len(parts) <= key {
					parts = append(parts, nil)
				}
				parts[key] = append(parts[key], op)
			}
			return parts
		},
		Init: func() any { return uint64(0) },
		Step: func(state, input, output any) (bool, any) {
			held, in, out := state.(uint64), input.(call), output.(result)
			absent := held == 0 || lossy
			switch {
			case in.op == "set":
				return out.status == OK, in.value
			case in.op == "add" && out.status == OK:
				return absent, in.value
			case in.op == "add":
				return held != 0, held
			case out.status.Missing():
				return absent, uint64(0)
			case in.op == "delete":
				return held != 0, uint64(0)
			case in.op == "swap":
				return held == out.value, in.value
			}
			return held == out.value && held != 0, held
		},
	}
}

// valueFor makes a value that is whole only if every byte is from one write.
// Every eighth is chunked.
func valueFor(id uint64) []byte {
	if id%8 == 0 {
		return pattern(id, 5000+int(id%3000))
	}
	return pattern(id, 8+int(id%1500))
}

func perform(t *testing.T, s *Session, in call) (out result) {
	k := s.Key(name(in.key))
	var it Item
	seen := func() {
		if out.value = le.Uint64(it.Value); !bytes.Equal(it.Value, valueFor(out.value)) {
			t.Errorf("%s of key %d saw a torn value", in.op, in.key)
		}
	}
	out.status, _ = parked(s, func() (status Status) {
		switch in.op {
		case "set":
			return s.Put(k, Set, &Item{Value: valueFor(in.value)})
		case "add":
			return s.Put(k, Add, &Item{Value: valueFor(in.value)})
		case "delete":
			return s.Delete(k, 0)
		case "touch":
			status = s.Touch(k, s.After(time.Hour+time.Duration(in.value)*time.Second), &it)
		case "swap":
			found := false
			status = s.Transact(func(tx *Tx) bool {
				if o := tx.Open(k); o != nil {
					it.Value = bytes.Clone(o.Value())
					o.SetValue(valueFor(in.value))
				}
				found = tx.Open(k) != nil
				return true
			})
			if status == OK && !found {
				return NotFound
			}
		default:
			status = s.Get(k, &it)
		}
		if status == OK {
			seen()
		}
		return status
	})
	s.Release()
	return out
}

func TestHistoriesAreLinearizable(t *testing.T) {
	for label, stack := range stacks {
		t.Run(label, func(t *testing.T) {
			r := newRig(t, stack(Options{Memory: mib}, scratchDir(t)))
			// Some keys are fought over; the rest overflow DRAM, and fit the tiers.
			const clients, calls, hot, keys = 4, 12_000, 4, 2200
			var clock atomic.Int64
			histories := make([][]porcupine.Operation, clients)
			var wg sync.WaitGroup
			for c := range clients {
				wg.Go(func() {
					s, rng := r.st.NewSession(), rand.New(rand.NewPCG(1, uint64(c)))
					defer s.Close()
					if c%2 == 0 {
						s.NeverWait()
					}
					ops := []string{"get", "get", "get", "set", "set", "set", "add", "delete", "touch", "swap"}
					for i := range calls {
						in := call{key: rng.IntN(keys), op: ops[rng.IntN(len(ops))], value: uint64(1 + c*calls + i)}
						if rng.IntN(4) == 0 {
							in.key %= hot
						}
						start := clock.Add(1)
						out := perform(t, s, in)
						histories[c] = append(histories[c], porcupine.Operation{ClientId: c, Input: in, Call: start, Output: out, Return: clock.Add(1)})
					}
				})
			}
			wg.Wait()

			stats := r.st.Stats()
			if last := stats.Tiers[len(stats.Tiers)-1]; r.st.tiered() && (stats.Evictions != 0 || last.Hits < 100 || last.Promoted == 0) {
				t.Errorf("want no evictions, and hits and promotions in the last tier: %+v", stats)
			} else if !r.st.tiered() && stats.Evictions < 1000 {
				t.Errorf("only %d evictions", stats.Evictions)
			}
			var all []porcupine.Operation
			for _, h := range histories {
				all = append(all, h...)
			}
			if !porcupine.CheckOperations(register(!r.st.tiered()), all) {
				t.Error("a history is not linearizable")
			}
			audit(t, r.st)
		})
	}
}
