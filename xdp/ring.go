package xdp

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A ring is a queue with one producer and one consumer, one of which is the
// kernel. Its indexes run freely and wrap at 2^32. They live only in the shared
// mapping, so a successor process finds them as they were left.
type ring[T any] struct {
	producer, consumer, flags *atomic.Uint32

	slots   []T
	mapping []byte
}

func (r *ring[T]) mmap(fd int, page int64, off unix.XDPRingOffset, size uint32) error {
	var slot T
	length := int(off.Desc) + int(size)*int(unsafe.Sizeof(slot))
	m, err := unix.Mmap(fd, page, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	*r = ring[T]{
		producer: &view[atomic.Uint32](m[off.Producer:], 1)[0],
		consumer: &view[atomic.Uint32](m[off.Consumer:], 1)[0],
		flags:    &view[atomic.Uint32](m[off.Flags:], 1)[0],
		slots:    view[T](m[off.Desc:], int(size)),
		mapping:  m,
	}
	return nil
}

func (r *ring[T]) unmap() error {
	m := r.mapping
	if m == nil {
		return nil
	}
	*r = ring[T]{}
	return unix.Munmap(m)
}

func (r *ring[T]) slot(index uint32) *T { return &r.slots[index&uint32(len(r.slots)-1)] }

// filled returns the first unconsumed index and the number of entries from it.
// The load of producer pairs with the kernel's store-release of it, so those
// entries, and the frames that they name, are visible.
func (r *ring[T]) filled() (first, n uint32) {
	first = r.consumer.Load()
	return first, r.producer.Load() - first
}

// consumeTo hands back the slots before index. The store pairs with the
// kernel's load of consumer: our reads of them end before it overwrites them.
func (r *ring[T]) consumeTo(index uint32) { r.consumer.Store(index) }

// produceTo publishes the slots before index. The store pairs with the kernel's
// load-acquire of producer. It is also a full barrier, so a later needsWakeup
// cannot miss a driver that went to sleep without seeing these slots.
func (r *ring[T]) produceTo(index uint32) { r.producer.Store(index) }

func (r *ring[T]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }

// view returns the start of b as n values of a type that holds no pointers.
func view[T any](b []byte, n int) []T {
	var v T
	_ = b[n*int(unsafe.Sizeof(v))-1]
	return unsafe.Slice((*T)(unsafe.Pointer(&b[0])), n)
}
