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
	"slices"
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
func guard(token string, origins []string, next http.Handler) http.Handler {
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
			fail(w, r, http.StatusUnauthorized, "off loopback, send the controller's token_file as \"Authorization: Bearer TOKEN\"")
		case slices.ContainsFunc(origins, func(origin string) bool { return strings.EqualFold(origin[strings.Index(origin, "//")+2:], r.Host) }):
			next.ServeHTTP(w, r)
		case !isLocalName(r.Host):
			fail(w, r, http.StatusForbidden, "on loopback, the host must be localhost or an address; behind a proxy, list the page's URL in the setting origins")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// originGuard keeps any site that the operator visits from having the browser give orders over loopback.
func originGuard(origins []string) (*http.CrossOriginProtection, error) {
	p := http.NewCrossOriginProtection()
	p.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fail(w, r, http.StatusForbidden, fmt.Sprintf("a page from %.100q may give no orders; if a proxy shows this controller there, list it in the setting origins", r.Header.Get("Origin")))
	}))
	for _, origin := range origins {
		if err := p.AddTrustedOrigin(origin); err != nil {
			return nil, err
		}
	}
	return p, nil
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
