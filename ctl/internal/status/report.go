package status

import (
	"os"

	"github.com/wirekv/wirekv/ctl/internal/handover"
	"github.com/wirekv/wirekv/dataplane"
)

// A Report is what /status.json holds. `wirekv top` may be of another release than
// the server, so a field keeps its name and meaning.
type Report struct {
	PID      int             `json:"pid"`
	Uptime   float64         `json:"uptime_seconds"`
	Process  handover.Status `json:"process"`
	Ready    bool            `json:"ready"`
	Problems []string        `json:"problems"`

	Items          int64  `json:"items"`
	Connections    int64  `json:"connections"`
	MaxConnections int    `json:"max_connections"`
	Tiers          []Tier `json:"tiers"`

	XDP   *FastPath `json:"xdp,omitempty"`
	Rates *Rates    `json:"rates,omitempty"`
}

// A Tier is how full one memory is.
type Tier struct {
	Name string `json:"name"`
	Used int64  `json:"used_bytes"`
	Size int64  `json:"size_bytes"`
}

// A FastPath is where XDP is attached, and why it serves nothing, if so.
type FastPath struct {
	Interface string             `json:"interface"`
	Mode      string             `json:"mode"`
	Idle      *dataplane.Trouble `json:"idle,omitempty"`
}

// Report returns all but the rates.
func (s *Snapshot) Report() *Report {
	r := &Report{
		PID: os.Getpid(), Uptime: s.At.Sub(s.Started).Seconds(), Process: s.Restarts,
		Ready: len(s.Health.Unready) == 0, Problems: append(append([]string{}, s.Health.Unready...), s.warnings()...),
		Items: s.Store.Items, Connections: s.Conns.Open, MaxConnections: s.MaxConns,
	}
	for _, t := range s.Store.Tiers {
		r.Tiers = append(r.Tiers, Tier{t.Name, t.Bytes, t.Size})
	}
	if s.XDP != nil {
		r.XDP = &FastPath{s.XDP.Interface, s.XDP.Mode, s.XDP.Idle}
	}
	return r
}
