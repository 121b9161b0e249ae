package client

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// A piece is what one server gets of a command.
type piece struct {
	args  []string
	keys  []int // if the command was split, which of its keys these are
	reply any
	done  bool
}

// splittable gives the number of arguments for each key of the commands that
// mean the same when each server gets its own keys.
var splittable = map[string]int{"mget": 1, "del": 1, "unlink": 1, "exists": 1, "touch": 1, "mset": 2}

// route adds a command's pieces to the servers' shares, and returns them.
func (s servers) route(args []string, shares [][]*piece) (pieces []*piece, _ error) {
	add := func(server int, p *piece) *piece {
		shares[server], pieces = append(shares[server], p), append(pieces, p)
		return p
	}
	if s.ring == nil {
		add(0, &piece{args: args})
		return pieces, nil
	}
	name := strings.ToLower(args[0])
	keys := keysOf(name, args)
	if len(keys) == 0 {
		return nil, fmt.Errorf("wirekv: %.40s names no key, so no server of the fleet is the one to ask; use Dial", args[0])
	}
	first, step := s.owner(keys[0]), splittable[name]
	switch other := slices.IndexFunc(keys[1:], func(key string) bool { return s.owner(key) != first }); {
	case other < 0, step > 0 && (len(args)-1)%step != 0: // the server refuses the latter
		add(first, &piece{args: args})
		return pieces, nil
	case step == 0:
		return nil, fmt.Errorf("wirekv: %s: the keys %.40q and %.40q are on different servers; give them the same hash tag", args[0], keys[0], keys[1+other])
	}
	byServer := make([]*piece, len(shares))
	for i, key := range keys {
		server := s.owner(key)
		if byServer[server] == nil {
			byServer[server] = add(server, &piece{args: []string{args[0]}})
		}
		p := byServer[server]
		p.args, p.keys = append(p.args, args[1+i*step:][:step]...), append(p.keys, i)
	}
	return pieces, nil
}

// join makes one reply of those to a command's pieces.
func join(pieces []*piece) any {
	if len(pieces) == 1 {
		return pieces[0].reply
	}
	keys := 0
	for _, p := range pieces {
		keys += len(p.keys)
	}
	var whole any
	var sum int64
	values := make([]any, keys)
	for _, p := range pieces {
		switch reply := p.reply.(type) {
		case Error:
			return reply
		case int64:
			sum += reply
			whole = sum
		case []any:
			for i, key := range p.keys[:min(len(p.keys), len(reply))] {
				values[key] = reply[i]
			}
			whole = values
		default:
			whole = reply
		}
	}
	return whole
}

// keysOf returns the keys among the arguments of the command with a lower-case
// name. For most that is the first alone.
func keysOf(name string, args []string) []string {
	from := func(i, n int) []string { return args[min(i, len(args)):min(i+n, len(args))] }
	counted := func(at int) []string {
		n, _ := strconv.Atoi(strings.Join(from(at, 1), ""))
		return from(at+1, min(max(n, 0), len(args)))
	}
	switch name {
	case "mget", "del", "unlink", "exists", "touch", "sdiff", "sinter", "sunion", "sdiffstore", "sinterstore", "sunionstore":
		return args[1:]
	case "copy", "lcs", "lmove", "rename", "renamenx", "rpoplpush", "smove", "zrangestore":
		return from(1, 2)
	case "bitop":
		return from(2, len(args))
	case "memory", "object":
		return from(2, 1)
	case "lmpop", "sintercard", "zdiff", "zinter", "zintercard", "zmpop", "zunion":
		return counted(1)
	case "eval", "eval_ro", "evalsha", "evalsha_ro":
		return counted(2)
	case "zdiffstore", "zinterstore", "zunionstore":
		return slices.Concat(from(1, 1), counted(2))
	case "mset", "msetnx":
		var keys []string
		for pair := range slices.Chunk(args[1:], 2) {
			keys = append(keys, pair[0])
		}
		return keys
	case "sort":
		for i := len(args) - 2; i > 1; i-- {
			if strings.EqualFold(args[i], "store") {
				return []string{args[1], args[i+1]}
			}
		}
	case "acl", "command", "config", "dbsize", "debug", "echo", "flushall", "flushdb", "function", "info", "keys",
		"latency", "module", "ping", "publish", "pubsub", "randomkey", "scan", "script", "slowlog", "swapdb", "time", "wait":
		return nil
	}
	return from(1, 1)
}
