package api

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const secret = "0123456789abcdef"

func TestGuard(t *testing.T) {
	for _, c := range []struct {
		token, client, header string
		want                  int
	}{
		{"", "127.0.0.1:1", "", 200}, {secret, "[::1]:1", "", 200}, {secret, "10.0.0.9:1", "Bearer " + secret, 200},
		{secret, "10.0.0.9:1", "", 401}, {secret, "10.0.0.9:1", "Bearer " + secret + "0", 401}, {"", "10.0.0.9:1", "Bearer ", 401},
	} {
		r, w := httptest.NewRequest(http.MethodGet, "http://localhost/", nil), httptest.NewRecorder()
		r.RemoteAddr = c.client
		r.Header.Set("Authorization", c.header)
		if guard(c.token, nil, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})).ServeHTTP(w, r); w.Code != c.want {
			t.Errorf("%+v: got %d", c, w.Code)
		}
	}
}

func TestReadToken(t *testing.T) {
	path := filepath.Join(t.TempDir(), "token")
	for text, want := range map[string]string{"\ufeff" + secret + "\r\n": secret, "": "", "short": "", secret + "\n" + secret: ""} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadToken(path); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func FuzzReadToken(f *testing.F) {
	f.Add("\ufeff0123456789abcdef\r\n")
	path := filepath.Join(f.TempDir(), "token")
	f.Fuzz(func(t *testing.T, text string) {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if token, err := ReadToken(path); err == nil && (len(token) < minToken || !strings.Contains(text, token) || strings.ContainsAny(token, " \r\n")) {
			t.Errorf("%q gives %q", text, token)
		}
	})
}
