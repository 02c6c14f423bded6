// Package page serves the controller's web page. The page is static: all that it shows comes from the API.
package page

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"embed"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"strings"
	"sync"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/web"
)

// static has the graph library in lib/ only if scripts/page-libs ran before the build.
//
//go:embed static
var static embed.FS

// policy lets the page load and ask nothing but the controller, and turn no string into markup or code.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// Routes returns a route for each file of the page.
func Routes() ([]api.Route, error) {
	var routes []api.Route
	err := fs.WalkDir(static, "static", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		pattern := "GET /page/" + strings.TrimPrefix(name, "static/")
		if entry.Name() == "index.html" {
			pattern = "GET /{$}"
		}
		data, err := static.ReadFile(name)
		routes = append(routes, api.Route{Pattern: pattern, Handler: file(contentType(name), data), Public: true})
		return err
	})
	return routes, err
}

// contentType does not ask package mime, whose answers depend on the host's files.
func contentType(name string) string {
	switch path.Ext(name) {
	case ".html":
		return "text/html; charset=utf-8"
	case ".js":
		return "text/javascript; charset=utf-8"
	case ".css":
		return "text/css; charset=utf-8"
	case ".svg":
		return "image/svg+xml"
	default:
		return "text/plain; charset=utf-8"
	}
}

// file serves data, compressed if the browser allows: the page may have to cross a slow mesh.
func file(kind string, data []byte) http.HandlerFunc {
	tag := fmt.Sprintf(`W/"%.12x"`, sha256.Sum256(data))
	compressed := sync.OnceValue(func() []byte {
		var b bytes.Buffer
		w := gzip.NewWriter(&b)
		_, _ = w.Write(data) // a bytes.Buffer does not fail
		_ = w.Close()
		return b.Bytes()
	})
	return func(w http.ResponseWriter, r *http.Request) {
		h, body := w.Header(), data
		h.Set("Content-Type", kind)
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("Cache-Control", "no-cache")
		h.Set("ETag", tag)
		h.Set("Vary", "Accept-Encoding")
		if web.AcceptsGzip(r) {
			h.Set("Content-Encoding", "gzip")
			body = compressed()
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(body))
	}
}
