package store

import (
	"fmt"
	"os"
	"time"

	"github.com/wirekv/wirekv/store/internal/mem"
	"github.com/wirekv/wirekv/store/internal/state"
)

// Report is what Check found.
type Report struct {
	Format  int
	Memory  int64 // the limit that the file was last used with
	Items   int64 // that are whole, expired ones included
	Damaged int64 // records, slots and headers
	// Clean says that the last process stopped in good order. A file is as
	// usable without that.
	Clean bool
	// Trusted says that the next Open would start warm. If not, Reason says why,
	// and nothing was counted.
	Trusted bool
	Reason  string
}

// Check verifies a state file that no store has open, without changing it.
func Check(path string) (Report, error) {
	opts, err := Options{Memory: state.MinMemory, manual: true}.resolved()
	if err != nil {
		return Report{}, err
	}
	f, err := mem.OpenLocked(path, os.O_RDONLY)
	if err != nil {
		return Report{}, err
	}
	defer f.Close()
	found, err := state.Inspect(f, *opts.boot)
	if err != nil {
		return Report{}, err
	}
	if found.Empty {
		return Report{}, fmt.Errorf("%s is empty", path)
	}
	report := Report{Format: Format, Memory: found.Header.Memory, Clean: found.Header.Closed}
	if found.Unusable != nil {
		report.Reason = found.Unusable.Error()
		return report, nil
	}

	file, err := state.MapPrivate(f, found.Header)
	if err != nil {
		return Report{}, err
	}
	st := adopt(file, opts, found)
	st.scrub(func(time.Duration) bool { return true })
	stats := st.Stats()
	report.Items, report.Damaged, report.Trusted = stats.Items, int64(stats.Damaged), true
	_, err = file.Unmap()
	return report, err
}
