// Package config turns flags, variables and the text of a file into a Config.
// It touches neither files nor the network, so a new binary can vet a running
// server's configuration.
package config

import (
	"errors"
	"io/fs"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// DefaultPort is memcached's port.
const DefaultPort = 11211

// Config is everything that the operator can choose.
type Config struct {
	Help, Version, License bool

	Port, UDPPort int // 0 is off
	RESPPort      int // for TCP, and for UDP if that is on; 0 is off
	Listen        []Listen
	Socket        string
	SocketMode    fs.FileMode
	Backlog       int

	XDP        string // interface
	XDPMode    string
	BusyPoll   time.Duration
	UDPAllow   []netip.Prefix
	ReplyLimit int64

	HotCache    int64
	HotCacheSet bool // otherwise the interface and -m decide

	NoFPGA        bool
	FPGASimulator string // its socket; empty for a real board
	FPGAPort      int    // of standalone mode; 0 is cache mode

	Threads      int
	MaxConns     int
	ReqsPerEvent int
	IdleTimeout  time.Duration
	BufferLimit  int64 // 0 derives it from Memory

	ClientMemory    int64 // of Redis clients; 0 is no limit
	ClientMemorySet bool  // otherwise it is derived

	Memory      int64
	MaxValue    int64
	NoEvict     bool
	File        string
	Cold        bool
	Checksums   int // 0 leaves it to the store
	Unprotected bool
	Rejuvenate  time.Duration

	PMem, Flash Tier
	FlashIO     string
	FlashBudget int64 // bytes a second; 0 is no limit
	DemoteAfter time.Duration
	NoPromotion bool
	ForceTiers  bool

	Protocol                  string
	Shutdown, NoFlush, NoDump bool
	AuthFile                  string
	SASL                      bool
	TLS                       TLS

	Daemon, LockMemory, CoreDumps bool
	User, PIDFile                 string
	Verbosity                     int
	LogFile                       string // of the file's logfile line; only for a daemon
	LogFormat                     string

	Admin            string // HOST:PORT; empty is off
	AdminKeys, PProf bool
	Control          string // the control socket's path; empty for one without
	ControlMode      fs.FileMode
	NoControl        bool

	// Ignored names the options that were given and have no effect.
	Ignored []string
}

// Tier is a memory below DRAM. The zero value is none.
type Tier struct {
	Path string
	Size int64
}

// TLS holds -Z and the ssl_ options.
type TLS struct {
	Enabled        bool
	Chain, Key, CA string
	VerifyMode     int // memcached's: 0 none, 1 if given, 2 and 3 required
	MinVersion     uint16
	Ciphers        string
	SessionCache   bool
}

// set applies settings, and makes the paths absolute.
func (c *Config) set(list []setting, dir string) error {
	for _, s := range list {
		if err := s.applyTo(c); err != nil {
			return err
		}
	}
	for _, path := range []*string{&c.Socket, &c.File, &c.PMem.Path, &c.Flash.Path, &c.FPGASimulator, &c.AuthFile, &c.PIDFile, &c.LogFile, &c.Control, &c.TLS.Chain, &c.TLS.Key, &c.TLS.CA} {
		if abstract := path == &c.Socket && strings.HasPrefix(*path, "@"); !abstract {
			*path = Abs(*path, dir)
		}
	}
	return nil
}

// Abs resolves path against dir. An empty path stays empty.
func Abs(path, dir string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	// Join would cancel ".." against a symbolic link.
	return strings.TrimSuffix(dir, "/") + "/" + path
}

// unset marks a port that no flag has named.
const unset = -1

// settlePorts lets each port follow the other where only one is named.
func (c *Config) settlePorts() error {
	if c.Socket != "" {
		if c.XDP != "" {
			return errors.New("-s turns the network off, and --xdp needs it: drop one of them")
		}
		if c.RESPPort > 0 {
			return errors.New("-s turns the network off, and --resp-port needs it: drop one of them")
		}
		c.Port, c.UDPPort, c.Listen = 0, 0, nil
		return nil
	}
	if c.Port == unset {
		c.Port = DefaultPort
		if c.UDPPort > 0 {
			c.Port = c.UDPPort
		}
	}
	switch {
	case c.XDP == "":
		c.UDPPort = max(c.UDPPort, 0)
	case c.UDPPort == 0:
		return errors.New("--xdp serves UDP, which -U 0 turns off: drop one of them")
	case c.UDPPort == unset && c.Port > 0:
		c.UDPPort = c.Port
	case c.UDPPort == unset:
		c.UDPPort = DefaultPort
	}
	if c.Port == 0 && c.UDPPort == 0 && c.RESPPort == 0 {
		return errors.New("nothing to listen on: -p 0 turns TCP off, so give -U, --xdp, --resp-port or -s")
	}
	return nil
}

// Guarded reports whether connections have a protection that datagrams lack.
func (c *Config) Guarded() bool { return c.AuthFile != "" || c.SASL || c.TLS.Enabled }

func (c *Config) validate() error {
	for _, rule := range []struct {
		broken bool
		advice string
	}{
		{c.MaxValue > c.Memory/2, "the item size limit (-I) is more than half of the memory (-m): raise -m or lower -I"},
		{c.RESPPort > 0 && (c.RESPPort == c.Port || c.RESPPort == c.UDPPort ||
			slices.ContainsFunc(c.Listen, func(l Listen) bool { return l.Port == c.RESPPort })),
			"--resp-port is also memcached's port (-p, -U or -l): each protocol needs its own"},
		{c.XDP == "" && c.XDPMode != "auto", "--xdp-mode needs --xdp IFACE"},
		{c.XDP == "" && c.HotCache > 0, "--hot-cache needs --xdp IFACE"},
		{c.XDP == "" && c.BusyPoll > 0, "--busy-poll needs --xdp IFACE"},
		{c.UDPPort == 0 && (c.FPGASimulator != "" || c.FPGAPort != 0), "the board serves UDP at the server's addresses: give -U or --xdp"},
		{c.NoFPGA && c.FPGAPort != 0, "--fpga-standalone needs the board, which --fpga off turns off"},
		{c.FPGAPort != 0 && (c.FPGAPort == c.UDPPort || c.FPGAPort == c.RESPPort ||
			slices.ContainsFunc(c.Listen, func(l Listen) bool { return l.Port == c.FPGAPort })),
			"--fpga-standalone names one of the server's ports: the board's keyspace needs its own"},
		{c.Flash.Path == "" && c.FlashIO != "auto", "--flash-io needs --flash FILE:SIZE"},
		{c.Flash.Path == "" && c.FlashBudget > 0, "--flash-write-budget needs --flash FILE:SIZE"},
		{c.Flash.Path == "" && c.PMem.Path == "" && c.DemoteAfter > 0, "--demote-after needs --pmem or --flash"},
		{c.Flash.Path == "" && c.PMem.Path == "" && c.ForceTiers, "--force-tiers needs --pmem or --flash"},
		{c.Admin == "" && c.PProf, "--pprof needs --admin ADDR"},
		{c.Admin == "" && c.AdminKeys, "--admin-keys needs --admin ADDR"},
		{c.Control == "" && c.ControlMode != 0o600, "--control-mask needs --control FILE"},
		{c.Control != "" && c.Control == c.Socket, "--control and -s name the same file: each needs its own"},
		{c.SASL && c.Protocol == "ascii", "-S authenticates the binary protocol, which -B ascii turns off; use -Y for text"},
		{c.AuthFile != "" && c.Protocol == "binary", "-Y authenticates the text protocol, which -B binary turns off; use -S for binary"},
		{c.TLS.Enabled && c.TLS.Chain == "", "-Z needs a certificate: give -o ssl_chain_cert=FILE"},
		{c.TLS.Enabled && c.TLS.VerifyMode > 0 && c.TLS.CA == "", "ssl_verify_mode needs the clients' authority: give -o ssl_ca_cert=FILE"},
		{c.Guarded() && c.UDPPort > 0 && len(c.UDPAllow) == 0,
			"UDP has neither authentication nor TLS, and would bypass -Y, -S or -Z: name the trusted networks with --udp-allow CIDR, or drop -U and --xdp"},
	} {
		if rule.broken {
			return errors.New(rule.advice)
		}
	}
	if !c.TLS.Enabled && c.TLS.Chain != "" {
		c.Ignored = append(c.Ignored, "ssl_chain_cert (TLS is off without -Z)")
	}
	if c.Socket != "" && c.TLS.Enabled {
		c.Ignored = append(c.Ignored, "-Z (a Unix socket has no TLS)")
	}
	return nil
}
