package load

import "math/bits"

// A fifo is a queue that never grows: its user knows how much it can hold.
type fifo[T any] struct {
	ring       []T
	head, tail int
}

func newFIFO[T any](capacity int) fifo[T] {
	return fifo[T]{ring: make([]T, 1<<bits.Len(uint(capacity-1)))}
}

func (q *fifo[T]) len() int { return q.tail - q.head }

func (q *fifo[T]) front() T { return q.ring[q.head&(len(q.ring)-1)] }

func (q *fifo[T]) push(v T) {
	q.ring[q.tail&(len(q.ring)-1)] = v
	q.tail++
}

func (q *fifo[T]) pop() T {
	v := q.front()
	q.head++
	return v
}
