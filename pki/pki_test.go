package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

var router = netip.MustParseAddr("10.0.0.7")

func issue(tb testing.TB) (dir string, controller, agent Identity) {
	tb.Helper()
	dir = filepath.Join(tb.TempDir(), "certs")
	files, err := Issue(dir, []netip.Addr{router})
	if err != nil {
		tb.Fatal(err)
	}
	controller, err1 := Load(files[1].Path)
	agent, err2 := Load(files[2].Path)
	if err := errors.Join(err1, err2); err != nil {
		tb.Fatal(err)
	}
	return dir, controller, agent
}

// handshake returns the router that the server saw, and either side's objection.
func handshake(t *testing.T, client, server *tls.Config) (netip.Addr, error) {
	t.Helper()
	l, err := tls.Listen("tcp", "127.0.0.1:0", server)
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	clientErr := make(chan error, 1)
	go func() {
		conn, err := tls.DialWithDialer(&net.Dialer{Timeout: 30 * time.Second}, "tcp", l.Addr().String(), client)
		if clientErr <- err; err == nil {
			conn.Close()
		}
	}()
	conn, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	err = conn.(*tls.Conn).Handshake()
	return PeerRouter(conn.(*tls.Conn).ConnectionState()), errors.Join(err, <-clientErr)
}

func TestOnlyTheMeshsOwnRolesAreAccepted(t *testing.T) {
	_, controller, agent := issue(t)
	_, foreignController, foreignAgent := issue(t)
	if seen, err := handshake(t, agent.Agent(), controller.Controller()); err != nil || seen != router || agent.Router() != router {
		t.Fatalf("the controller saw %v, %v", seen, err)
	}
	// Each impostor accepts anyone, so that the refusal is the honest side's.
	posing := func(id Identity) *tls.Config {
		return &tls.Config{Certificates: []tls.Certificate{id.certificate}, InsecureSkipVerify: true}
	}
	for name, pair := range map[string][2]*tls.Config{
		"another mesh's controller":  {agent.Agent(), posing(foreignController)},
		"a router as the controller": {agent.Agent(), posing(agent)},
		"another mesh's router":      {posing(foreignAgent), controller.Controller()},
		"a controller as a router":   {posing(controller), controller.Controller()},
		"no certificate":             {{InsecureSkipVerify: true}, controller.Controller()},
	} {
		if _, err := handshake(t, pair[0], pair[1]); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

func TestNoClockLocksNobodyOut(t *testing.T) {
	_, controller, agent := issue(t)
	for _, year := range []int{1901, 1970, 2038, 2500} {
		chain := []*x509.Certificate{controller.certificate.Leaf}
		if err := agent.verify(chain, x509.ExtKeyUsageServerAuth, time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)); err != nil {
			t.Errorf("in %d: %v", year, err)
		}
	}
}

func TestIssueAddsAndNeverOverwrites(t *testing.T) {
	dir, controller, _ := issue(t)
	files, err := Issue(dir, []netip.Addr{router, router.Next()})
	if err != nil || len(files) != 4 || files[0].Created || files[1].Created || files[2].Created || !files[3].Created {
		t.Fatalf("%+v, %v", files, err)
	}
	if info, err := os.Stat(files[3].Path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the key is %v, %v", info.Mode(), err)
	}
	// As an editor on Windows would save it.
	text, _ := os.ReadFile(files[3].Path)
	if err := os.WriteFile(files[3].Path, append([]byte("\ufeff"), bytes.ReplaceAll(text, []byte("\n"), []byte("\r\n"))...), 0o600); err != nil {
		t.Fatal(err)
	}
	added, err := Load(files[3].Path)
	if err == nil {
		_, err = handshake(t, added.Agent(), controller.Controller())
	}
	if err != nil {
		t.Error(err)
	}
	if _, err := Load(files[0].Path); err == nil {
		t.Error("the authority's own file passed for a member's")
	}
	os.Remove(files[0].Path)
	if _, err := Issue(dir, nil); err == nil {
		t.Error("a second authority was made beside the first one's members")
	}
}

func TestFilesOfTwoAuthoritiesAreNotMixed(t *testing.T) {
	dir, _, _ := issue(t)
	other, _, _ := issue(t)
	authority, _ := os.ReadFile(filepath.Join(dir, "ca.pem"))
	member, _ := os.ReadFile(filepath.Join(dir, "10.0.0.7.pem"))
	if _, err := parse(append(member, authority...)); err == nil || !strings.Contains(err.Error(), "second private key") {
		t.Errorf("with the authority's key appended: %v", err)
	}
	if err := errors.Join(os.Remove(filepath.Join(dir, "ca.pem")), os.Remove(filepath.Join(dir, "controller.pem"))); err != nil {
		t.Fatal(err)
	}
	if _, err := Issue(dir, []netip.Addr{router}); err == nil || exists(filepath.Join(dir, "ca.pem")) {
		t.Errorf("with only a router's file left: %v", err)
	}
	if err := os.Rename(filepath.Join(other, "ca.pem"), filepath.Join(dir, "ca.pem")); err != nil {
		t.Fatal(err)
	}
	if _, err := Issue(dir, []netip.Addr{router}); err == nil || !strings.Contains(err.Error(), "another authority") {
		t.Errorf("with another ca.pem: %v", err)
	}
}

func FuzzRevoked(f *testing.F) {
	dir, _, _ := issue(f)
	path, err := Revoke(dir, router)
	if err != nil {
		f.Fatal(err)
	}
	text, _ := os.ReadFile(path)
	f.Add(text)
	f.Add(text[:len(text)-30])
	f.Add(append(text[:200:200], text...))
	f.Fuzz(func(t *testing.T, text []byte) {
		list, err := parseRevoked(text)
		if begun := bytes.Count(text, []byte("-----BEGIN")); err == nil && (len(list.keys) > begun || len(list.keys) == 0 && len(bytes.TrimSpace(text)) > 0) {
			t.Errorf("%d keys from %q", len(list.keys), text)
		}
	})
}

func FuzzParse(f *testing.F) {
	dir, _, _ := issue(f)
	text, _ := os.ReadFile(filepath.Join(dir, "controller.pem"))
	f.Add(text)
	f.Fuzz(func(t *testing.T, text []byte) {
		if id, err := parse(text); err == nil && (id.certificate.Leaf == nil || id.authorities == nil) {
			t.Error("an identity with parts missing")
		}
	})
}
