package dataplane

import "sync/atomic"

// A Budget bounds the memory that all connections of some services hold together.
// It is safe for concurrent use.
type Budget struct{ limit, used atomic.Int64 }

// Limit returns the bound in bytes. Zero is none.
func (b *Budget) Limit() int64 { return b.limit.Load() }

// SetLimit changes it.
func (b *Budget) SetLimit(n int64) { b.limit.Store(n) }

// Used returns the bytes that are held now.
func (b *Budget) Used() int64 { return b.used.Load() }

// Add counts n more bytes, or fewer if n is negative.
func (b *Budget) Add(n int64) { b.used.Add(n) }
