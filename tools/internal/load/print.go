package load

import (
	"fmt"
	"io"
	"strings"
	"time"
)

// PrintProgress returns a Config.Progress that writes a line a second.
func PrintProgress(w io.Writer) func(time.Duration, Result) {
	const row = "%6v %12v %8v %10v %10v %10v %7v\n"
	heading := fmt.Sprintf(row, "time", "replies/s", "loss", "p50", "p99", "p99.9", "wrong")
	return func(at time.Duration, r Result) {
		fmt.Fprintf(w, "%s"+row, heading, at.Truncate(time.Second), int64(r.Rate), percent(r.Loss),
			micros(r.Latency.P50), micros(r.Latency.P99), micros(r.Latency.P999), r.Wrong)
		heading = ""
	}
}

// Print writes the result for people to read.
func (r Result) Print(w io.Writer) error {
	var b strings.Builder
	fmt.Fprintf(&b, "rate       %.0f replies/s for %.2f s\n", r.Rate, r.Seconds)
	fmt.Fprintf(&b, "requests   %d sent, %d answered, %d lost, %d unsent: %s loss\n", r.Sent, r.Answered, r.Lost, r.Unsent, percent(r.Loss))
	fmt.Fprintf(&b, "replies    %d hits, %d misses, %d stored, %d refused, %d wrong\n", r.Hits, r.Misses, r.Stored, r.Refused, r.Wrong)
	fmt.Fprintf(&b, "latency    p50 %s, p99 %s, p99.9 %s, max %s\n",
		micros(r.Latency.P50), micros(r.Latency.P99), micros(r.Latency.P999), micros(r.Latency.Max))
	fmt.Fprintf(&b, "generator  busy %.0f%% of the time\n", 100*r.Busy)
	for _, rare := range []struct {
		count uint64
		what  string
	}{
		{r.Disconnects, "connections broke or timed out"},
		{r.Stray, "datagrams came late, twice or unasked"},
		{r.Oversize, "requests were left out, being too large for a datagram"},
	} {
		if rare.count > 0 {
			fmt.Fprintf(&b, "note       %d %s\n", rare.count, rare.what)
		}
	}
	_, err := io.WriteString(w, b.String())
	return err
}

func percent(share float64) string {
	if share > 0 && share < 1e-5 {
		return "<0.001%"
	}
	return fmt.Sprintf("%.3f%%", 100*share)
}

func micros(us float64) string {
	if us < 1000 {
		return fmt.Sprintf("%.1f µs", us)
	}
	return fmt.Sprintf("%.2f ms", us/1000)
}
