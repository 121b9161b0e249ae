package admin

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"io"
	"net/http"
	"strings"
)

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.css
	pageStyle string
	//go:embed page.js
	pageScript string
)

// servePage sends one document that needs nothing but /status.json. It shows
// clients' keys, so its policy lets no other script run.
func servePage(w http.ResponseWriter, _ *http.Request) {
	hash := func(text string) string {
		sum := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy",
		"default-src 'none'; connect-src 'self'; img-src data:; style-src "+hash(pageStyle)+"; script-src "+hash(pageScript))
	inline := strings.NewReplacer("<style>", "<style>"+pageStyle, "<script>", "<script>"+pageScript)
	_, _ = io.WriteString(w, inline.Replace(pageHTML)) // the client has gone
}
