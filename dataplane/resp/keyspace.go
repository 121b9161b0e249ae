package resp

import (
	"math"
	"math/rand/v2"

	"github.com/wirekv/wirekv/store"
)

func init() {
	register("generic",
		row("scan", -2, readOnly, noKeys, scan, "Returns some keys, and a cursor for more."),
		row("keys", 2, readOnly, noKeys, keysMatching, "Returns all keys that match a pattern."),
		row("randomkey", 1, readOnly, noKeys, randomKey, "Returns a random key."),
	)
	register("server",
		row("dbsize", 1, readOnly|fast, noKeys, dbSize, "Counts the keys of the database."),
		row("flushdb", -1, write, noKeys, flushDB, "Deletes all keys of the database."),
		row("flushall", -1, write, noKeys, flushAll, "Deletes all keys of all databases."),
		row("swapdb", 3, write|fast, noKeys, swapDB, "Exchanges the keys of two databases."),
	)
}

const (
	errNoDump  failure = "ERR listing keys is disabled on this server"
	errNoFlush failure = "ERR flushing is disabled on this server"

	// scanSlice is how many records a long scan looks at a time.
	scanSlice = 1024
)

func scan(c *call) error {
	cursor, err := c.cursorArg(1)
	if err != nil {
		return err
	}
	o, err := c.scanArgs(2)
	switch {
	case err != nil:
		return err
	case c.server.config.NoDump:
		return errNoDump
	}
	mark, seen, n := c.mark(), 0, 0
	// Pages and other databases' keys lie in between, so one look may find few.
	for budget := 64 * o.count; budget > 0 && seen < o.count && !c.full(); {
		want := min(o.count, scanSlice)
		cursor = c.tx.ScanLive(c.db, cursor, want, c.found.restart())
		for name, t := range c.found.all {
			seen++
			if c.selects(&o, name) && (o.typeName == nil || is(o.typeName, typeNames[t])) {
				c.bulk(name)
				n++
			}
		}
		if cursor == 0 {
			break
		}
		budget -= want
	}
	c.scannedAt(mark, cursor, n)
	return nil
}

// foundKeys holds what one look of a scan has found. The store's visitor must not
// call the transaction, as matching and replying do when they spend.
type foundKeys struct {
	names []byte
	ends  []int
	types []store.Type
}

// restart empties it, and returns the visitor that fills it.
func (f *foundKeys) restart() func(*store.Entry) {
	if cap(f.names) > 1<<20 {
		f.names = nil
	}
	f.names, f.ends, f.types = f.names[:0], f.ends[:0], f.types[:0]
	return func(e *store.Entry) {
		f.names = append(f.names, e.Key...)
		f.ends, f.types = append(f.ends, len(f.names)), append(f.types, e.Type)
	}
}

func (f *foundKeys) all(yield func(name []byte, t store.Type) bool) {
	start := 0
	for i, end := range f.ends {
		if !yield(f.names[start:end], f.types[i]) {
			return
		}
		start = end
	}
}

func keysMatching(c *call) error {
	if c.server.config.NoDump {
		return errNoDump
	}
	mark, n := c.mark(), 0
	for cursor, more := uint64(0), true; more; more = cursor != 0 && !c.full() {
		cursor = c.tx.Scan(c.db, cursor, scanSlice, c.found.restart())
		for name := range c.found.all {
			if c.matches(c.args[1], name) {
				c.bulk(name)
				n++
			}
		}
	}
	c.arrayAt(mark, n)
	return nil
}

// randomKey chooses among the first keys that follow a random place.
func randomKey(c *call) error {
	if c.server.config.NoDump {
		return errNoDump
	}
	var chosen []byte
	seen := 0
	visit := func(e *store.Entry) {
		seen++
		if rand.IntN(seen) == 0 {
			chosen = append(chosen[:0], e.Key...)
		}
	}
	start := c.tx.RandomCursor()
	for cursor, want, wrapped := start, 32, false; seen == 0; want = min(2*want, scanSlice) {
		cursor = c.tx.ScanLive(c.db, cursor, want, visit)
		if wrapped && (cursor == 0 || cursor >= start) {
			break
		}
		wrapped = wrapped || cursor == 0
	}
	if seen == 0 {
		c.null()
	} else {
		c.bulk(chosen)
	}
	return nil
}

// dbSize counts a small store key by key. The store's own figure includes
// expired keys until they are swept, which would show there.
func dbSize(c *call) error {
	n := c.tx.Count(c.db)
	if 0 < n && n <= 4*scanSlice {
		var live int64
		var cursor uint64
		for range 32 {
			if cursor = c.tx.Scan(c.db, cursor, scanSlice, func(*store.Entry) { live++ }); cursor == 0 {
				n = live
				break
			}
		}
	}
	c.integer(n)
	return nil
}

func flushDB(c *call) error { return c.flush(c.db, c.db+1) }

func flushAll(c *call) error { return c.flush(0, store.Databases) }

func (c *call) flush(from, to int) error {
	switch {
	case !c.endsInFlushMode(1):
		return errSyntax
	case c.server.config.NoFlush:
		return errNoFlush
	}
	for db := from; db < to; db++ {
		c.tx.Flush(db)
	}
	c.counts[changes]++
	c.ok()
	return nil
}

// endsInFlushMode reports whether from i on there is at most a SYNC or an ASYNC.
func (c *call) endsInFlushMode(i int) bool {
	return len(c.args) == i || len(c.args) == i+1 && (c.is(i, "sync") || c.is(i, "async"))
}

func swapDB(c *call) error {
	a, err := c.rangeArg(1, math.MinInt32, math.MaxInt32, "ERR invalid first DB index")
	if err != nil {
		return err
	}
	b, err := c.rangeArg(2, math.MinInt32, math.MaxInt32, "ERR invalid second DB index")
	switch {
	case err != nil:
		return err
	case uint64(a) >= store.Databases || uint64(b) >= store.Databases:
		return errDatabase
	}
	c.tx.Swap(int(a), int(b))
	c.counts[changes]++
	c.ok()
	return nil
}
