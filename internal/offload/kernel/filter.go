package kernel

import "sync/atomic"

// About one counter in sixteen is in use when the cache is full of small items.
const countersPerBlock = 4096

// A filter counts the copies by the store's hash of their keys, in four bits. A
// write to a key without a copy nearly always ends here, after one load.
type filter []atomic.Uint32

func (f filter) counterOf(hash uint64) uint32 {
	return uint32(uint64(uint32(hash>>8)) * uint64(8*len(f)) >> 32)
}

func (f filter) has(counter uint32) bool { return f[counter/8].Load()>>(counter%8*4)&15 != 0 }

// add fails if the counter is full.
func (f filter) add(counter uint32) bool {
	for word, shift := &f[counter/8], counter%8*4; ; {
		old := word.Load()
		if old>>shift&15 == 15 {
			return false
		}
		if word.CompareAndSwap(old, old+1<<shift) {
			return true
		}
	}
}

func (f filter) remove(counter uint32) { f[counter/8].Add(-(uint32(1) << (counter % 8 * 4))) }
