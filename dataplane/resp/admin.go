package resp

import (
	"time"

	"github.com/wirekv/wirekv/store"
	"github.com/wirekv/wirekv/store/collection"
)

func init() {
	const (
		anyTime = loading | stale | noStore
		none    = "*0\r\n"
	)
	register("server",
		row("time", 1, anyTime|fast, noKeys, serverTime, "Returns the Unix time, in seconds and microseconds."),
		row("role", 1, anyTime|fast|noScript, noKeys, fixed("*3\r\n$6\r\nmaster\r\n:0\r\n"+none), "Says that the server is a master."),
		row("shutdown", -1, anyTime|admin|noScript|noMulti|allowBusy|connected, noKeys, shutdown, "Stops the server, if it was started with -A."),
		parent("memory", "Reports on memory."),
		row("memory|usage", -3, readOnly, keyRange(2, 2, 1), memoryUsage, "Estimates the bytes that a key takes."),
		helpRow("memory"),

		// Exporters and test set-ups call these whatever the server.
		parent("slowlog", "Reads the log of slow commands, which is not kept."),
		row("slowlog|get", -2, anyTime|admin, noKeys, fixed(none), "Returns nothing."),
		row("slowlog|len", 2, anyTime|admin, noKeys, fixed(":0\r\n"), "Returns 0."),
		row("slowlog|reset", 2, anyTime|admin, noKeys, fixed("+OK\r\n"), "Has no effect."),
		helpRow("slowlog"),
		parent("latency", "Reads the log of latency events, which is not kept."),
		row("latency|latest", 2, anyTime|admin|noScript, noKeys, fixed(none), "Returns nothing."),
		row("latency|reset", -2, anyTime|admin|noScript, noKeys, fixed(":0\r\n"), "Has no effect."),
		helpRow("latency"),
		parent("module", "Lists modules, which cannot be loaded."),
		row("module|list", 2, noStore|admin|noScript, noKeys, fixed(none), "Returns nothing."),
		helpRow("module"),
	)
	register("scripting",
		parent("function", "Lists functions, which cannot be loaded."),
		row("function|list", -2, noStore|noScript, noKeys, fixed(none), "Returns nothing."),
		row("function|flush", -2, noStore|noScript|write, noKeys, fixed("+OK\r\n"), "Has no effect."),
		helpRow("function"),
	)
}

// serverTime keeps to the store's clock, which expiry follows, and takes only
// the digits that that lacks from the system's.
func serverTime(c *call) error {
	micros := c.now() * 1000
	if fine := time.Now().UnixMicro(); micros <= fine && fine < micros+1000 {
		micros = fine
	}
	c.array(2)
	c.decimal(uint64(micros / 1e6))
	c.decimal(uint64(micros % 1e6))
	return nil
}

func shutdown(c *call) error {
	for i := 1; i < len(c.args); i++ {
		switch {
		case c.is(i, "abort"):
			return failure("ERR No shutdown in progress.")
		case !c.is(i, "nosave") && !c.is(i, "save") && !c.is(i, "now") && !c.is(i, "force"):
			return errSyntax
		}
	}
	if c.server.config.Shutdown == nil {
		return failure("ERR shutdown is not enabled on this server")
	}
	c.later(c.server.config.Shutdown)
	c.conn.closing = true
	return nil
}

func memoryUsage(c *call) error {
	for i := 3; i < len(c.args); i += 2 {
		if !c.is(i, "samples") || i+1 == len(c.args) {
			return errSyntax
		}
		if n, err := c.intArg(i + 1); err != nil {
			return err
		} else if n < 0 {
			return errSyntax
		}
	}
	o := c.tx.Peek(c.key(2))
	if o == nil {
		c.null()
		return nil
	}
	c.integer(footprint(o))
	return nil
}

func footprint(o *store.Object) int64 {
	if o.Type() != store.StringType {
		return collection.Size(o)
	}
	return int64(o.Size())
}
