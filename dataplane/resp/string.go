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

func quickGet(c *call, r *request) store.Status {
	it := &c.item
	switch status := c.session.Get(r.key, it); {
	case status == store.OK:
	case status.Missing() && status != store.Unreadable:
		c.counts[misses]++
		c.null()
		return store.OK
	default:
		return status
	}
	if it.Type != store.StringType || len(it.Value) > c.ceiling-len(c.out)-bulkOverhead {
		return notQuick
	}
	c.counts[hits]++
	c.reserve(len(it.Value) + bulkOverhead)
	c.wholeBulk(it.Value)
	return store.OK
}

const bulkOverhead = len("$536870912\r\n\r\n")

// stringAt returns the string at argument i, or nil.
func (c *call) stringAt(i int) (*store.Object, error) { return c.read(c.key(i), store.StringType) }

// replyString answers with the string of the first key.
func (c *call) replyString() (*store.Object, error) {
	o, err := c.stringAt(1)
	c.stringOrNull(o)
	return o, err
}

func (c *call) stringOrNull(o *store.Object) {
	if o == nil {
		c.null()
	} else {
		c.bulkRange(o, 0, o.Len())
	}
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
		o, _ := c.stringAt(i)
		c.stringOrNull(o)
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
