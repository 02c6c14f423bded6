// Package web sends HTTP answers so that they get across a slow mesh.
package web

import (
	"compress/gzip"
	"net/http"
	"slices"
	"strings"
	"time"
)

// An answer goes out in parts. A slow link gets all of them, and a client that stops reading is cut off.
// The kernel takes the next part only when much of its buffer is free, so the time allows for many.
const answerPart, partWithin = 8 << 10, time.Minute

// Paced gives each part of an answer its own deadline.
func Paced(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next.ServeHTTP(pacedWriter{w}, r) })
}

type pacedWriter struct{ http.ResponseWriter }

func (w pacedWriter) Write(data []byte) (written int, err error) {
	for part := range slices.Chunk(data, answerPart) {
		_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Now().Add(partWithin)) // a real server's writer has deadlines
		n, err := w.ResponseWriter.Write(part)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// AcceptsGzip reports whether a request allows a compressed answer.
func AcceptsGzip(r *http.Request) bool {
	for coding := range strings.SplitSeq(strings.ToLower(r.Header.Get("Accept-Encoding")), ",") {
		name, weight, weighted := strings.Cut(strings.ReplaceAll(coding, " ", ""), ";q=")
		if name == "gzip" {
			return !weighted || strings.Trim(weight, "0.") != ""
		}
	}
	return false
}

// Send writes an answer's body, compressed if that pays and is allowed.
func Send(w http.ResponseWriter, r *http.Request, code int, body []byte) {
	const worthCompressing = 512
	w.Header().Set("Vary", "Accept-Encoding")
	if len(body) < worthCompressing || !AcceptsGzip(r) {
		w.WriteHeader(code)
		_, _ = w.Write(body) // fails only if the client has gone
		return
	}
	w.Header().Set("Content-Encoding", "gzip")
	w.WriteHeader(code)
	compressed := gzip.NewWriter(w)
	_, _ = compressed.Write(body)
	_ = compressed.Close()
}
