package resp

import "github.com/wirekv/wirekv/store"

func init() {
	const grows = write | denyOOM
	register("string",
		row("get", 2, readOnly|fast, oneKey, get, "Returns a string.").withQuick(quickGet),
		row("set", -3, grows, oneKey, set, "Stores a string, whatever the key held.").withQuick(quickSet),
		row("setnx", 3, grows|fast, oneKey, msetNX, "Stores a string if the key is missing."),
		row("setex", 4, grows, oneKey, setExpiring(inSeconds), "Stores a string for some seconds.").withQuick(quickSetExpiring(inSeconds)),
		row("psetex", 4, grows, oneKey, setExpiring(inMillis), "Stores a string for some milliseconds.").withQuick(quickSetExpiring(inMillis)),
		row("getset", 3, grows|fast, oneKey, getSet, "Stores a string and returns the one before."),
		row("getdel", 2, write|fast, oneKey, getDel, "Returns a string and deletes it."),
		row("getex", -2, write|fast, oneKey, getEx, "Returns a string and changes its expiry."),
		row("mget", -2, readOnly|fast, allKeys, mget, "Returns several strings, as of one moment."),
		row("mset", -3, grows, keyRange(1, -1, 2), mset, "Stores several strings atomically."),
		row("msetnx", -3, grows, keyRange(1, -1, 2), msetNX, "Stores several strings if all the keys are missing."),
		row("strlen", 2, readOnly|fast, oneKey, strlen, "Returns the length of a string."),
		row("append", 3, grows|fast, oneKey, appendString, "Extends a string."),
		row("getrange", 4, readOnly, oneKey, getRange, "Returns part of a string."),
		row("substr", 4, readOnly, oneKey, getRange, "Returns part of a string."),
		row("setrange", 4, grows, oneKey, setRange, "Overwrites part of a string."),
		counterRow("incr", 2, +1, "Adds one to an integer."),
		counterRow("decr", 2, -1, "Subtracts one from an integer."),
		counterRow("incrby", 3, +1, "Adds to an integer."),
		counterRow("decrby", 3, -1, "Subtracts from an integer."),
		row("incrbyfloat", 3, grows|fast, oneKey, incrByFloat, "Adds to a decimal number."),
		row("lcs", -3, readOnly, twoKeys, lcs, "Finds the longest common subsequence of two strings."),
	)
}

func quickGet(c *call, r *request) bool {
	it := &c.item
	switch status := c.session.Get(r.key, it); {
	case status.Missing():
		c.counts[misses]++
		c.null()
	case status != store.OK || it.Type != store.StringType || len(it.Value) > c.ceiling-len(c.out)-bulkOverhead:
		return false
	default:
		c.counts[hits]++
		c.reserve(len(it.Value) + bulkOverhead)
		c.bulk(it.Value)
	}
	return true
}

const bulkOverhead = len("$536870912\r\n\r\n")

// stringAt returns the string at argument i and its object, or nil for both.
func (c *call) stringAt(i int) ([]byte, *store.Object, error) {
	o, err := c.read(c.key(i), store.StringType)
	return valueOf(o), o, err
}

func valueOf(o *store.Object) []byte {
	if o == nil {
		return nil
	}
	return o.Value()
}

// replyString answers with the string of the first key.
func (c *call) replyString() (*store.Object, error) {
	value, o, err := c.stringAt(1)
	if o == nil {
		c.null()
	} else {
		c.bulk(value)
	}
	return o, err
}

// putString replaces whatever a key holds.
func (c *call) putString(k store.Key, value []byte, d store.Deadline) {
	o := c.tx.Create(k, store.StringType)
	o.SetValue(value)
	o.SetDeadline(d)
}

// rewrite gives a new value to the string o, which keeps its expiry, or if that
// is nil to a new one.
func (c *call) rewrite(k store.Key, o *store.Object, value []byte) {
	if o == nil {
		o = c.tx.Create(k, store.StringType)
	}
	o.SetValue(value)
}

// widened returns a copy of value that zeros extend to at least size bytes.
func (c *call) widened(value []byte, size int64) ([]byte, error) {
	if size > maxBulk {
		return nil, failure("ERR string exceeds maximum allowed size (proto-max-bulk-len)")
	}
	// A short command must not allocate what the store could never hold.
	if size > 1<<20 && size > c.server.store.Stats().Memory {
		return nil, errNoMemory
	}
	b := c.tx.Alloc(max(len(value), int(size)))
	clear(b[copy(b, value):])
	return b, nil
}

func get(c *call) error {
	_, err := c.replyString()
	return err
}

func getDel(c *call) error {
	o, err := c.replyString()
	if o != nil {
		c.tx.Delete(c.key(1))
	}
	return err
}

func getSet(c *call) error {
	_, err := c.replyString()
	if err == nil {
		c.putString(c.key(1), c.args[2], store.Never)
	}
	return err
}

func mget(c *call) error {
	c.array(len(c.args) - 1)
	for i := 1; i < len(c.args); i++ {
		if value, o, _ := c.stringAt(i); o != nil {
			c.bulk(value)
		} else {
			c.null()
		}
	}
	return nil
}

func mset(c *call) error {
	if len(c.args)%2 == 0 {
		return errArity(c.cmd.name)
	}
	c.putPairs()
	c.ok()
	return nil
}

func msetNX(c *call) error {
	if len(c.args)%2 == 0 {
		return errArity(c.cmd.name)
	}
	for i := 1; i < len(c.args); i += 2 {
		if c.tx.Peek(c.key(i)) != nil {
			c.bit(false)
			return nil
		}
	}
	c.putPairs()
	c.bit(true)
	return nil
}

func (c *call) putPairs() {
	for i := 1; i < len(c.args); i += 2 {
		c.putString(c.key(i), c.args[i+1], store.Never)
	}
}

func strlen(c *call) error {
	value, _, err := c.stringAt(1)
	c.count(len(value))
	return err
}

func appendString(c *call) error {
	k := c.key(1)
	o, err := c.open(k, store.StringType)
	if err != nil {
		return err
	}
	return c.overwrite(k, o, int64(len(valueOf(o))), c.args[2])
}

func setRange(c *call) error {
	offset, err := c.intArg(2)
	if err != nil {
		return err
	}
	if offset < 0 {
		return failure("ERR offset is out of range")
	}
	k := c.key(1)
	o, err := c.open(k, store.StringType)
	if err != nil || len(c.args[3]) == 0 {
		c.count(len(valueOf(o)))
		return err
	}
	return c.overwrite(k, o, min(offset, maxBulk), c.args[3])
}

func (c *call) overwrite(k store.Key, o *store.Object, offset int64, part []byte) error {
	value, err := c.widened(valueOf(o), offset+int64(len(part)))
	if err != nil {
		return err
	}
	copy(value[offset:], part)
	c.rewrite(k, o, value)
	c.count(len(value))
	return nil
}

func getRange(c *call) error {
	start, end, err := c.intArgs(2, 3)
	if err != nil {
		return err
	}
	value, _, err := c.stringAt(1)
	if from, to := clampRange(start, end, int64(len(value))); from > to || start < 0 && end < 0 && start > end {
		c.bulk(nil)
	} else {
		c.bulk(value[from : to+1])
	}
	return err
}

func (c *call) intArgs(i, j int) (a, b int64, err error) {
	if a, err = c.intArg(i); err == nil {
		b, err = c.intArg(j)
	}
	return a, b, err
}

// clampRange turns the inclusive ends of a range within a string, which count
// from its end if negative, into positions. Unlike the ranges of collections,
// one that ends before the string still takes its first position.
func clampRange(start, end, size int64) (from, to int64) {
	if start < 0 {
		start += size
	}
	if end < 0 {
		end += size
	}
	return max(start, 0), min(max(end, 0), size-1)
}
