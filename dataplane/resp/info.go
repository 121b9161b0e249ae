package resp

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/wirekv/wirekv/store"
)

func init() {
	register("server", row("info", -1, loading|stale|noStore, noKeys, info, "Returns facts and statistics."))
}

// An infoReport is the text of INFO and the figures that it is made from.
type infoReport struct {
	*Server
	text    []byte
	stats   store.Stats
	totals  []uint64
	process Description
}

var infoSections = []struct {
	title string
	write func(*infoReport)
}{
	{"Server", (*infoReport).server},
	{"Clients", (*infoReport).connections},
	{"Memory", (*infoReport).memory},
	{"Persistence", func(r *infoReport) {
		r.add("loading", 0, "async_loading", 0, "rdb_bgsave_in_progress", 0, "aof_enabled", 0, "aof_rewrite_in_progress", 0)
	}},
	{"Stats", (*infoReport).counters},
	{"Replication", func(r *infoReport) { r.add("role", "master", "connected_slaves", 0, "master_repl_offset", 0) }},
	{"CPU", (*infoReport).cpu},
	{"Cluster", func(r *infoReport) { r.add("cluster_enabled", 0) }},
	{"Keyspace", (*infoReport).keyspace},
}

func info(c *call) error {
	asked := func(name string) bool {
		return slices.ContainsFunc(c.args[1:], func(arg []byte) bool { return is(arg, name) })
	}
	all := len(c.args) == 1 || asked("all") || asked("default") || asked("everything")
	if c.tx == nil {
		c.conn.handler.Release()
	}
	s := c.server
	r := infoReport{Server: s, stats: s.store.Stats(), totals: s.ledger.Totals(), process: s.config.Describe()}
	for _, section := range infoSections {
		if all || asked(strings.ToLower(section.title)) {
			if r.text != nil {
				r.text = append(r.text, "\r\n"...)
			}
			r.text = fmt.Appendf(r.text, "# %s\r\n", section.title)
			section.write(&r)
		}
	}
	c.verbatim(r.text)
	return nil
}

// add takes names and values by turns.
func (r *infoReport) add(fields ...any) {
	for field := range slices.Chunk(fields, 2) {
		r.text = fmt.Appendf(r.text, "%s:%v\r\n", field...)
	}
}

func (r *infoReport) server() {
	up := int64(time.Since(r.started).Seconds())
	r.add("redis_version", Version, "wirekv_version", r.process.Release, "redis_mode", "standalone",
		"os", "Linux "+runtime.GOARCH, "arch_bits", strconv.IntSize, "multiplexing_api", "epoll", "process_id", os.Getpid(),
		"run_id", r.runID, "tcp_port", r.process.Port, "server_time_usec", time.Now().UnixMicro(),
		"uptime_in_seconds", up, "uptime_in_days", up/(24*60*60))
}

func (r *infoReport) connections() {
	all, blocked := r.clients.all(), 0
	for _, cl := range all {
		if cl.blocked.Load() != notBlocked {
			blocked++
		}
	}
	trackers, tracked := r.tracking.counts()
	r.add("connected_clients", len(all), "maxclients", r.process.MaxConnections, "blocked_clients", blocked,
		"tracking_clients", trackers, "tracking_total_keys", tracked)
}

func (r *infoReport) memory() {
	used, resident := r.stats.Bytes+r.stats.IndexBytes, residentBytes()
	scripts, scriptBytes := r.scripts.size()
	r.add("used_memory", used, "used_memory_human", humanBytes(used),
		"used_memory_rss", resident, "used_memory_rss_human", humanBytes(resident),
		"used_memory_dataset", r.stats.Bytes, "used_memory_overhead", r.stats.IndexBytes,
		"used_memory_scripts", scriptBytes, "number_of_cached_scripts", scripts,
		"maxmemory", r.stats.Memory, "maxmemory_human", humanBytes(r.stats.Memory), "maxmemory_policy", r.policy())
}

func residentBytes() int64 {
	var size, resident int64
	statm, _ := os.ReadFile("/proc/self/statm") // 0 without /proc
	_, _ = fmt.Sscan(string(statm), &size, &resident)
	return resident * int64(os.Getpagesize())
}

func humanBytes(n int64) string {
	f, unit := float64(n), 0
	for ; f >= 1024; f /= 1024 {
		unit++
	}
	if unit == 0 {
		return fmt.Sprintf("%dB", n)
	}
	return fmt.Sprintf("%.2f%c", f, "BKMGTPE"[unit])
}

func (r *infoReport) counters() {
	r.add("total_connections_received", r.totals[connections], "total_commands_processed", r.totals[processed],
		"total_net_input_bytes", r.process.BytesRead, "total_net_output_bytes", r.process.BytesWritten,
		"rejected_connections", r.process.RejectedConns, "expired_keys", r.stats.Reclaimed, "evicted_keys", r.stats.Evictions,
		"keyspace_hits", r.totals[hits], "keyspace_misses", r.totals[misses], "total_error_replies", r.totals[errorReplies])
}

func (r *infoReport) cpu() {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage) // fails only for bad arguments
	seconds := func(t unix.Timeval) string { return fmt.Sprintf("%d.%06d", t.Sec, t.Usec) }
	r.add("used_cpu_sys", seconds(usage.Stime), "used_cpu_user", seconds(usage.Utime))
}

func (r *infoReport) keyspace() {
	samples := r.store.SampleDeadlines()
	for db, n := range r.stats.Keys {
		if s := samples[db]; n > 0 {
			expires := n * s.Expiring / max(s.Keys, 1)
			r.add(fmt.Sprint("db", db), fmt.Sprintf("keys=%d,expires=%d,avg_ttl=%d", n, expires, s.MeanRemaining.Milliseconds()))
		}
	}
}
