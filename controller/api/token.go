package api

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strings"
)

const minToken, maxToken = 16, 512

// ReadToken reads the secret that clients off loopback must send. An empty path gives none.
func ReadToken(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	f, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("token: %w", err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, 2*maxToken))
	if err != nil {
		return "", fmt.Errorf("token: %w", err)
	}
	token := strings.TrimSpace(strings.TrimPrefix(string(text), "\ufeff"))
	if len(token) < minToken || len(token) > maxToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one word of %d to %d ASCII characters; make one with `openssl rand -hex 16`", path, minToken, maxToken)
	}
	return token, nil
}

// guard admits those who send the token, and clients on loopback.
func guard(token string, next http.Handler) http.Handler {
	want := sha256.Sum256([]byte(token))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, sent, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		got := sha256.Sum256([]byte(sent))
		client, _ := netip.ParseAddrPort(r.RemoteAddr)
		switch {
		case token != "" && strings.EqualFold(scheme, "Bearer") && subtle.ConstantTimeCompare(got[:], want[:]) == 1:
			next.ServeHTTP(w, r)
		case !client.Addr().IsLoopback():
			w.Header().Set("WWW-Authenticate", "Bearer")
			w.Header().Set("Connection", "close")
			fail(w, http.StatusUnauthorized, "off loopback, send the controller's token_file as \"Authorization: Bearer TOKEN\"")
		case !isLocalName(r.Host):
			fail(w, http.StatusForbidden, "on loopback, the host must be localhost or an address")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// isLocalName is false for a web page whose own name has been pointed at the loopback address.
func isLocalName(hostPort string) bool {
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = hostPort
	}
	_, err = netip.ParseAddr(host)
	return err == nil || host == "localhost" || host == ""
}
