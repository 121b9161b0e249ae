package resp

import (
	"slices"
	"strings"
)

func init() {
	const about = loading | stale | noStore
	register("server",
		row("command", -1, about, noKeys, commandInfo, "Describes all commands."),
		row("command|count", 2, about, noKeys, commandCount, "Counts the commands."),
		row("command|info", -2, about, noKeys, commandInfo, "Describes commands."),
		row("command|docs", -2, about, noKeys, commandDocs, "Returns the summaries of commands."),
		row("command|list", -2, about, noKeys, commandList, "Names the commands."),
		row("command|getkeys", -4, about, noKeys, commandGetKeys, "Picks the keys out of a command."),
		row("command|getkeysandflags", -4, about, noKeys, commandGetKeys, "Picks the keys out of a command, with how it uses them."),
		helpRow("command"),
	)
}

// parent returns the row of a command that has only subcommands.
func parent(name, summary string) *command { return row(name, -2, 0, noKeys, nil, summary) }

// helpRow returns a HELP subcommand, made from the rows of its siblings.
func helpRow(name string) *command {
	return row(name+"|help", 2, loading|stale|noStore, noKeys, func(c *call) error {
		subs := lookup(c.args[0]).subs
		c.array(1 + 2*len(subs))
		c.status(strings.ToUpper(name) + " <subcommand> [<arg> [value] [opt] ...]. Subcommands are:")
		for _, sub := range subs {
			c.status(strings.ToUpper(sub.name[len(name)+1:]))
			c.status("    " + sub.summary)
		}
		return nil
	}, "Lists the subcommands.")
}

// fixed returns a command's function whose reply is always the same.
func fixed(reply string) func(*call) error {
	return func(c *call) error {
		c.raw(reply)
		return nil
	}
}

func errSubcommandSyntax(c *call) error {
	return failf("ERR unknown subcommand or wrong number of arguments for '%s'. Try %s HELP.",
		c.args[1], strings.ToUpper(string(c.args[0])))
}

func offered() []*command {
	return slices.DeleteFunc(slices.Clone(commands), func(cmd *command) bool { return cmd.has(absent) })
}

// namedCommands returns the commands from argument 2 on, with nil for a name
// that is unknown, or all if there are no names.
func (c *call) namedCommands() []*command {
	if len(c.args) <= 2 {
		return offered()
	}
	var named []*command
	for _, arg := range c.args[2:] {
		name, sub, isSub := strings.Cut(string(arg), "|")
		cmd := lookup([]byte(name))
		if cmd != nil && isSub {
			cmd = cmd.sub([]byte(sub))
		}
		if cmd != nil && cmd.has(absent) {
			cmd = nil
		}
		named = append(named, cmd)
	}
	return named
}

func commandCount(c *call) error {
	c.count(len(offered()))
	return nil
}

func commandInfo(c *call) error {
	c.describeCommands(c.namedCommands())
	return nil
}

// flagNames is in the order of the flags' bits.
var flagNames = [...]string{
	"write", "readonly", "denyoom", "admin", "noscript", "blocking", "loading", "stale", "skip_monitor",
	"skip_slowlog", "fast", "no_auth", "no_mandatory_keys", "no_multi", "allow_busy",
}

func (c *call) describeCommands(list []*command) {
	c.array(len(list))
	for _, cmd := range list {
		if cmd == nil || c.full() {
			c.null()
			continue
		}
		var names []string
		for i, name := range flagNames {
			if cmd.has(1 << i) {
				names = append(names, name)
			}
		}
		if cmd.keys.count != 0 || cmd.keys.find != nil {
			names = append(names, "movablekeys")
		}
		c.array(10)
		c.text(cmd.name)
		c.count(cmd.arity)
		c.statuses(names...)
		c.count(cmd.keys.first)
		c.count(cmd.keys.last)
		c.count(cmd.keys.step)
		c.statuses(cmd.categories()...)
		c.statuses() // tips
		c.statuses() // key specifications: clients fall back on the three numbers
		c.describeCommands(cmd.subs)
	}
}

func (c *call) statuses(names ...string) {
	c.members(len(names))
	for _, name := range names {
		c.status(name)
	}
}

var groupCategories = map[string]string{"generic": "keyspace", "sorted-set": "sortedset", "transactions": "transaction"}

// categories returns Redis's ACL categories, as far as flags and group imply them.
func (cmd *command) categories() (names []string) {
	for _, kind := range [...]struct {
		flag flags
		name string
	}{{readOnly, "@read"}, {write, "@write"}, {admin, "@admin"}, {fast, "@fast"}, {blocking, "@blocking"}} {
		if cmd.has(kind.flag) {
			names = append(names, kind.name)
		}
	}
	if !cmd.has(fast) {
		names = append(names, "@slow")
	}
	if name, ok := groupCategories[cmd.group]; ok {
		return append(names, "@"+name)
	} else if cmd.group != "server" {
		return append(names, "@"+cmd.group)
	}
	return names
}

func commandDocs(c *call) error {
	c.documentCommands(slices.DeleteFunc(c.namedCommands(), func(cmd *command) bool { return cmd == nil }))
	return nil
}

func (c *call) documentCommands(list []*command) {
	c.pairs(len(list))
	for _, cmd := range list {
		c.text(cmd.name)
		c.pairs(2 + min(len(cmd.subs), 1))
		c.texts("summary", cmd.summary, "group", cmd.group)
		if cmd.subs != nil && !c.full() {
			c.text("subcommands")
			c.documentCommands(cmd.subs)
		}
	}
}

func commandList(c *call) error {
	wanted := func(*command) bool { return true }
	switch {
	case len(c.args) == 2:
	case len(c.args) != 5 || !c.is(2, "filterby"):
		return errSyntax
	case c.is(3, "module"):
		wanted = func(*command) bool { return false }
	case c.is(3, "aclcat"):
		wanted = func(cmd *command) bool {
			return slices.Contains(cmd.categories(), "@"+strings.ToLower(string(c.args[4])))
		}
	case c.is(3, "pattern"):
		wanted = func(cmd *command) bool { return matchFolded(c.args[4], cmd.name) }
	default:
		return errSyntax
	}
	mark, n := c.mark(), 0
	for _, top := range offered() {
		for _, cmd := range append([]*command{top}, top.subs...) {
			if wanted(cmd) {
				c.text(cmd.name)
				n++
			}
		}
	}
	c.arrayAt(mark, n)
	return nil
}
