package info

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// serve answers requests for path with reply, byte for byte, and others with
// 404. Then it hangs up, or stalls if asked to.
func serve(t *testing.T, path, reply string, stall bool) string {
	t.Helper()
	s := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.RequestURI != path {
			http.NotFound(w, r)
			return
		}
		conn, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		_, _ = io.WriteString(conn, reply)
		if stall {
			_, _ = io.Copy(io.Discard, conn)
		}
		_ = conn.Close()
	}))
	t.Cleanup(s.Close)
	return s.URL
}

const header = "HTTP/1.1 200 OK\r\n\r\n"

func TestFetch(t *testing.T) {
	file := filepath.Join(t.TempDir(), "mesh 1.json")
	if err := os.WriteFile(file, []byte(networkGraph), 0o600); err != nil {
		t.Fatal(err)
	}
	for name, source := range map[string]string{
		"jsoninfo":            serve(t, sections, header+newForm, false),
		"trailing slash":      serve(t, sections, header+newForm, false) + "/",
		"without header":      serve(t, sections, oldForm, false),
		"refuses gateways":    serve(t, neededSections, header+newForm, false),
		"NetJSON":             serve(t, "/NetworkGraph", header+networkGraph, false) + "/NetworkGraph",
		"NetJSON at the root": serve(t, "/", header+networkGraph, false),
		"txtinfo":             serve(t, txtInfoSections, header+txtInfo, false),
		"txtinfo, no header":  serve(t, sections, txtInfo, false),
		"netjson plugin":      serve(t, graphPath, header+networkGraph, false),
		"path":                file,
		"file URL":            "file://" + file,
	} {
		if g, err := Fetch(t.Context(), source); err != nil || describe(g) != threeRouters {
			t.Errorf("%s: got %s, %v", name, describe(g), err)
		}
	}
}

func TestFetchNamesTheFault(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	untrusted := httptest.NewTLSServer(http.NotFoundHandler())
	defer untrusted.Close()
	for source, want := range map[string]string{
		serve(t, sections, "", false):                                                   "empty",
		serve(t, sections, header, false):                                               "empty",
		serve(t, sections, oldForm[:200], false):                                        "cut off",
		serve(t, sections, header+strings.Repeat(" ", maxSize+1), true):                 "16 MiB",
		serve(t, sections, "HTTP/1.1 200 OK\r\nContent-Length: 99999999\r\n\r\n", true): "16 MiB",
		strings.Replace(serve(t, "/x", "", false), "//", "//me:secret@", 1):             "404",
		serve(t, sections, header+strings.Replace(newForm, `"hna"`, `"x"`, 1), false):   `"hna" is missing`,
		serve(t, sections, header+txtInfo[:len(txtInfo)-3], false):                      "cut off",
		serve(t, sections, header+strings.Split(txtInfo, "Table: HNA")[0], false):       `"hna" is missing`,

		untrusted.URL:     "certificate",
		pipe:              "regular file",
		pipe + ".json":    "no such file",
		"127.0.0.1:9090":  "starts with http://",
		"ftp://127.0.0.1": "must be http",
		"http://":         "must be http",
	} {
		_, err := Fetch(t.Context(), source)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: error %v, want one with %q and no password", source, err, want)
		}
	}
}

func TestFetchGivesUpOnAStall(t *testing.T) {
	for _, sent := range []string{"", "HTTP/1.1 2", oldForm[:200], header + newForm} {
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		if _, err := Fetch(ctx, serve(t, sections, sent, true)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("stall after %.20q: error %v, want a deadline", sent, err)
		}
		cancel()
	}
}

func TestFetchHasItsOwnDeadline(t *testing.T) {
	t.Parallel()
	_, err := Fetch(t.Context(), serve(t, sections, "{", true))
	if err == nil || !strings.Contains(err.Error(), "within 5s") {
		t.Errorf("error %v, want one that names the limit", err)
	}
}
