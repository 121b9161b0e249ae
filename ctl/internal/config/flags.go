package config

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// An option is a row of the table of flags, or of the table of -o options.
type option struct {
	short, long string
	arg         string // what -h calls its value; empty for a switch
	help        string
	set         func(c *Config, value string) error // nil: accepted, and ignored
}

func defaults() *Config {
	return &Config{
		Port:         unset,
		UDPPort:      unset,
		SocketMode:   0o700,
		Backlog:      1024,
		XDPMode:      "auto",
		ReplyLimit:   2 * mib,
		Threads:      4,
		MaxConns:     1024,
		ReqsPerEvent: 20,
		Memory:       64 * mib,
		MaxValue:     mib,
		FlashIO:      "auto",
		Protocol:     "auto",
		LogFormat:    "text",
		ControlMode:  0o600,
		TLS:          TLS{MinVersion: tls.VersionTLS12},
	}
}

var flags = []option{
	{"p", "port", "NUM", "TCP port; 0 is off (default: 11211, or the -U port)",
		func(c *Config, v string) error { return number(&c.Port, v, 0, 65535) }},
	{"U", "udp-port", "NUM", "UDP port; 0 is off (default: off; with --xdp, the TCP port)",
		func(c *Config, v string) error { return number(&c.UDPPort, v, 0, 65535) }},
	{"", "resp-port", "NUM", "port for Redis clients: TCP, and UDP too if that is on (default: 0, off)",
		func(c *Config, v string) error { return number(&c.RESPPort, v, 0, 65535) }},
	{"l", "listen", "ADDR", "addresses or host names to listen on, each with an optional :port and notls: prefix; a list, and may be repeated (default: loopback and the addresses of the --xdp interface; * is all)",
		func(c *Config, v string) error { return list(&c.Listen, v, parseListen) }},
	{"s", "unix-socket", "FILE", "Unix socket to listen on; turns the network off",
		func(c *Config, v string) error { return text(&c.Socket, v) }},
	{"a", "unix-mask", "MODE", "permissions of the Unix socket, in octal (default: 700)",
		func(c *Config, v string) error { return mode(&c.SocketMode, v) }},
	{"b", "listen-backlog", "NUM", "length of the accept queue (default: 1024)",
		func(c *Config, v string) error { return number(&c.Backlog, v, 1, 1<<30) }},

	{"", "xdp", "IFACE", "serve UDP on this interface through XDP and AF_XDP",
		func(c *Config, v string) error { return text(&c.XDP, v) }},
	{"", "xdp-mode", "MODE", "auto, zerocopy, native or generic (default: auto, the best that works)",
		func(c *Config, v string) error { return choice(&c.XDPMode, v, choices["xdp-mode"]) }},
	{"", "busy-poll", "TIME", "let AF_XDP workers poll the driver for this long a call, such as 20us (default: 0, off)",
		func(c *Config, v string) error { return duration(&c.BusyPoll, v, time.Microsecond, time.Second) }},
	{"", "udp-allow", "CIDR", "networks that get UDP replies besides loopback and directly connected subnets, or instead of those with -Y, -S or -Z; a list, and may be repeated",
		func(c *Config, v string) error { return list(&c.UDPAllow, v, parsePrefix) }},
	{"", "udp-reply-limit", "SIZE", "largest reply to one UDP request (default: 2m)",
		func(c *Config, v string) error { return size(&c.ReplyLimit, v, 1, kib, 64*mib) }},
	{"", "fpga", "BOARD", "auto uses a NetFPGA that carries wirekv's design, if UDP is on; off does not; sim:PATH is a simulated board's socket (default: auto)", fpga},
	{"", "fpga-standalone", "NUM", "UDP port on which the board serves a keyspace of its own, instead of hot reads (default: 0, off)",
		func(c *Config, v string) error { return number(&c.FPGAPort, v, 0, 65535) }},
	{"", "hot-cache", "MB", "memory from which the XDP program answers hot reads; 0 is off (default: a 16th of -m, up to 32; off on veth)",
		func(c *Config, v string) error { c.HotCacheSet = true; return size(&c.HotCache, v, mib, 0, 4096*mib) }},

	{"m", "memory-limit", "MB", "memory for items and their index, in megabytes or with a unit (default: 64). Under memcached traffic the whole process uses at most 1.1 times this, plus 32 MB (64 MB with --pmem or --flash), plus five times -I, plus 1 MB for every four of -t. Redis clients may hold --maxmemory-clients besides",
		func(c *Config, v string) error { return size(&c.Memory, v, mib, mib, 1<<50) }},
	{"M", "disable-evictions", "", "refuse writes when memory is full, instead of evicting",
		func(c *Config, _ string) error { return on(&c.NoEvict) }},
	{"I", "max-item-size", "SIZE", "largest value, from 1k to 1024m (default: 1m)",
		func(c *Config, v string) error { return size(&c.MaxValue, v, 1, kib, 1024*mib) }},
	{"k", "lock-memory", "", "keep all memory out of swap",
		func(c *Config, _ string) error { return on(&c.LockMemory) }},
	{"e", "memory-file", "FILE", "keep the cache in this file, on tmpfs or DAX, so that it outlives an exit or a crash",
		func(c *Config, v string) error { return text(&c.File, v) }},
	{"", "cold", "", "start empty, whatever the file of -e and the lower tiers hold; a live restart keeps the cache all the same",
		func(c *Config, _ string) error { return on(&c.Cold) }},
	{"", "checksums", "NUM", "checksums kept for each record, from 1 to 3 (default: 3 with -e, else 1)",
		func(c *Config, v string) error { return number(&c.Checksums, v, 1, 3) }},
	{"", "unprotected", "", "leave sealed segments writable and default to one checksum, to measure what protection costs",
		func(c *Config, _ string) error { c.Checksums = cmp.Or(c.Checksums, 1); return on(&c.Unprotected) }},
	{"", "rejuvenate-every", "TIME", "restart live at this interval, such as 24h (default: never)",
		func(c *Config, v string) error { return duration(&c.Rejuvenate, v, time.Second, 1<<62) }},

	{"", "pmem", "FILE:SIZE", "a tier below DRAM, read through a mapping: a file on persistent memory, or any other as a stand-in; SIZE in megabytes or with a unit",
		func(c *Config, v string) error { return tier(&c.PMem, v) }},
	{"", "flash", "FILE:SIZE", "the lowest tier: a file or a block device on an SSD",
		func(c *Config, v string) error { return tier(&c.Flash, v) }},
	{"", "flash-io", "MODE", "how flash is read: direct (io_uring), mmap or auto (default: auto, direct where it is allowed)",
		func(c *Config, v string) error { return choice(&c.FlashIO, v, choices["flash-io"]) }},
	{"", "flash-write-budget", "MB", "most that is written to flash in a second, in megabytes or with a unit; writers slow down to it (default: 0, no limit)",
		func(c *Config, v string) error { return size(&c.FlashBudget, v, mib, 0, 1<<50) }},
	{"", "demote-after", "TIME", "move items that go unread for this long out of DRAM, even if it has room (default: 0, never)",
		func(c *Config, v string) error { return duration(&c.DemoteAfter, v, time.Second, 1<<62) }},
	{"", "no-promotion", "", "leave items in a lower tier however often they are read, to measure what moving them up is worth",
		func(c *Config, _ string) error { return on(&c.NoPromotion) }},
	{"", "force-tiers", "", "overwrite a --pmem or --flash file or device that holds something else",
		func(c *Config, _ string) error { return on(&c.ForceTiers) }},

	{"t", "threads", "NUM", "workers for connections, and as many for UDP sockets (default: 4)",
		func(c *Config, v string) error { return number(&c.Threads, v, 1, 256) }},
	{"c", "conn-limit", "NUM", "most connections at a time (default: 1024)",
		func(c *Config, v string) error { return number(&c.MaxConns, v, 1, 1<<30) }},
	{"R", "max-reqs-per-event", "NUM", "a connection's turn, in units of 2 KiB of requests (default: 20)",
		func(c *Config, v string) error { return number(&c.ReqsPerEvent, v, 1, 1<<30) }},
	{"", "maxmemory-clients", "MB", "most memory that all Redis clients together may hold in requests, MULTI queues and replies; past it the one that holds the most gets an error and is closed; 0 is no limit (default: read_buf_mem_limit if that is given, else twice -m and the lower tiers, but from 256 to 1024)",
		func(c *Config, v string) error {
			c.ClientMemorySet = true
			return size(&c.ClientMemory, v, mib, 0, 1<<50)
		}},
	{"B", "protocol", "NAME", "ascii, binary or auto (default: auto)",
		func(c *Config, v string) error {
			return choice(&c.Protocol, strings.TrimSuffix(v, "-negotiate"), choices["protocol"])
		}},
	{"A", "enable-shutdown", "", "allow the shutdown command",
		func(c *Config, _ string) error { return on(&c.Shutdown) }},
	{"F", "disable-flush-all", "", "refuse flush_all, FLUSHDB and FLUSHALL",
		func(c *Config, _ string) error { return on(&c.NoFlush) }},
	{"X", "disable-dumping", "", "refuse stats cachedump, lru_crawler metadump, KEYS, SCAN and RANDOMKEY",
		func(c *Config, _ string) error { return on(&c.NoDump) }},
	{"Y", "auth-file", "FILE", "authenticate the text protocol and Redis clients against this file of user:password lines",
		func(c *Config, v string) error { return text(&c.AuthFile, v) }},
	{"S", "enable-sasl", "", "authenticate the binary protocol by SASL PLAIN, against the file of user:password lines that MEMCACHED_SASL_PWDB names",
		func(c *Config, _ string) error { return on(&c.SASL) }},
	{"Z", "enable-ssl", "", "serve TCP with TLS; see the ssl_ options",
		func(c *Config, _ string) error { return on(&c.TLS.Enabled) }},
	{"o", "extended", "LIST", "the options below, separated by commas; may be repeated", setExtended},

	{"", "admin", "ADDR", "serve metrics, health checks and a status page by HTTP, read-only, at HOST:PORT; PORT alone is loopback, and :PORT is all addresses (default: off)", admin},
	{"", "admin-keys", "", "show the hottest keys there too",
		func(c *Config, _ string) error { return on(&c.AdminKeys) }},
	{"", "pprof", "", "serve Go's profiles there too, under /debug/pprof/",
		func(c *Config, _ string) error { return on(&c.PProf) }},
	{"", "control", "FILE", "where to put the Unix socket of wirekv ctl and wirekv top, or off (default: a socket without a name, which they find through /proc)", control},
	{"", "control-mask", "MODE", "permissions of that file, in octal (default: 600)",
		func(c *Config, v string) error { return mode(&c.ControlMode, v) }},
	{"", "log-format", "FORMAT", "text or json (default: text)",
		func(c *Config, v string) error { return choice(&c.LogFormat, v, choices["log-format"]) }},

	{"", "config", "FILE", "read flags from this file, in the form of Debian's memcached.conf; flags and WIREKV_ variables override it",
		func(_ *Config, v string) error { return text(new(string), v) }},
	{"d", "daemon", "", "go into the background once serving",
		func(c *Config, _ string) error { return on(&c.Daemon) }},
	{"P", "pidfile", "FILE", "write the process id to this file",
		func(c *Config, v string) error { return text(&c.PIDFile, v) }},
	{"u", "user", "USER", "when started as root, become this user once everything is open; otherwise give up all capabilities then",
		func(c *Config, v string) error { return text(&c.User, v) }},
	{"r", "enable-coredumps", "", "raise the core file limit, and dump core on a crash",
		func(c *Config, _ string) error { return on(&c.CoreDumps) }},
	{"v", "verbose", "", "log start-up, restarts and client errors; -vv adds connections and commands",
		func(c *Config, _ string) error { c.Verbosity++; return nil }},
	{"h", "help", "", "print this help",
		func(c *Config, _ string) error { return on(&c.Help) }},
	{"V", "version", "", "print the version",
		func(c *Config, _ string) error { return on(&c.Version) }},
	{"i", "license", "", "list the libraries that this binary is built from",
		func(c *Config, _ string) error { return on(&c.License) }},

	{"f", "slab-growth-factor", "NUM", "", nil},
	{"n", "slab-min-size", "NUM", "", nil},
	{"L", "enable-largepages", "", "", nil},
	{"C", "disable-cas", "", "", nil},
	{"D", "prefix-delimiter", "CHAR", "", nil},
	{"W", "disable-watch", "", "", nil},
	{"N", "napi-ids", "NUM", "", nil},
}

func find(table []option, long string) *option {
	if i := slices.IndexFunc(table, func(o option) bool { return o.long == long }); i >= 0 {
		return &table[i]
	}
	return nil
}

// name is the shortest spelling of a flag.
func (o *option) name() string {
	if o.short != "" {
		return "-" + o.short
	}
	return "--" + o.long
}

func (o *option) apply(c *Config, name, value string) error {
	switch {
	case o.set == nil:
		c.Ignored = append(c.Ignored, name)
		return nil
	case o.arg == "" && value != "true":
		return fmt.Errorf("%s takes no value", name)
	}
	return o.set(c, value)
}

func fpga(c *Config, v string) error {
	socket, simulated := strings.CutPrefix(v, "sim:")
	switch {
	case simulated && socket != "":
		c.NoFPGA, c.FPGASimulator = false, socket
	case v == "auto" || v == "off":
		c.NoFPGA, c.FPGASimulator = v == "off", ""
	default:
		return errors.New("must be auto, off or sim:PATH")
	}
	return nil
}
