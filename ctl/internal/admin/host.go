package admin

import (
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
)

// mayBeRebound reports whether a request came over loopback under a name that is
// not this machine's. A web page can point its own name at 127.0.0.1, and then
// read the answers through the browser of whoever visits it (DNS rebinding).
func mayBeRebound(r *http.Request) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !ok || !local.IP.IsLoopback() {
		return false
	}
	name := strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), ".")
	if _, err := netip.ParseAddr(name); err == nil {
		return false
	}
	own, _ := os.Hostname() // if it is unknown, localhost must do
	return name != "" && !strings.EqualFold(name, "localhost") && !strings.EqualFold(name, own)
}

func refuseRebound(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if mayBeRebound(r) {
			http.Error(w, "on loopback, ask for this by address or as localhost", http.StatusForbidden)
			return
		}
		next(w, r)
	}
}
