package controller

import (
	"bufio"
	"crypto/tls"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"o2o/controller/api"
	"o2o/ovs/openflow"
	"o2o/pki"
)

func TestWithTLSARouterIsOnlyItself(t *testing.T) {
	files, err := pki.Issue(t.TempDir(), []netip.Addr{netip.MustParseAddr("10.0.0.1")})
	must(t, err)
	id, err := pki.Load(files[2].Path)
	must(t, err)
	cfg := testConfig(t)
	cfg.TLS = files[2].Path
	if _, err := listen(t.Context(), cfg); err == nil {
		t.Error("a router's file passed for the controller's")
	}
	cfg.TLS = files[1].Path
	c, _ := start(t, cfg)
	claim := func(datapath uint64, secure bool) peer {
		p := dial(t, c)
		if secure {
			p.Conn = tls.Client(p.Conn, id.Agent())
			p.in = bufio.NewReader(p.Conn)
		}
		b, _ := openflow.Append(nil, 0, openflow.Hello{})
		b, _ = openflow.Append(b, 0, openflow.Features{DatapathID: datapath})
		b, _ = openflow.Append(b, 0, openflow.Multipart{Reply: true, Topic: openflow.TopicFlow})
		_, err := p.Write(b)
		must(t, err)
		return p
	}
	claim(0x0a000001, true).until(openflow.TypeFlowMod)
	claim(0x0a000002, true).closed()
	claim(0x0a000001, false).closed()
	if s := await(t, c, "the status", func(api.Status) bool { return true }); s.Connected != 1 {
		t.Errorf("%d routers are connected", s.Connected)
	}
}

func TestARevokedRouterIsShutOutAndItsNewFileIsNot(t *testing.T) {
	dir, router := t.TempDir(), netip.MustParseAddr("10.0.0.1")
	issue := func() pki.Identity {
		files, err := pki.Issue(dir, []netip.Addr{router})
		must(t, err)
		id, err := pki.Load(files[2].Path)
		must(t, err)
		return id
	}
	stolen, cfg := issue(), testConfig(t)
	cfg.TLS, cfg.Revoked = filepath.Join(dir, "controller.pem"), filepath.Join(dir, "revoked.pem")
	if _, err := listen(t.Context(), cfg); err == nil {
		t.Error("it starts without its list")
	}
	must(t, os.WriteFile(cfg.Revoked, nil, 0o600))
	c, _ := start(t, cfg)
	call := func(id pki.Identity) peer {
		p := dial(t, c)
		p.Conn = tls.Client(p.Conn, id.Agent())
		p.in = bufio.NewReader(p.Conn)
		b, _ := openflow.Append(nil, 0, openflow.Hello{})
		b, _ = openflow.Append(b, 0, openflow.Features{DatapathID: 0x0a000001})
		b, _ = openflow.Append(b, 0, openflow.Multipart{Reply: true, Topic: openflow.TopicFlow})
		_, _ = p.Write(b) // the controller may have hung up already
		return p
	}
	call(stolen).until(openflow.TypeFlowMod)
	_, err := pki.Revoke(dir, router)
	must(t, err)
	await(t, c, "the end of the session", func(s api.Status) bool { return s.Connected == 0 })
	if _, err := openflow.ReadFrame(call(stolen).in); err == nil || !strings.Contains(err.Error(), "bad certificate") {
		t.Errorf("its next call: %v", err)
	}
	call(issue()).until(openflow.TypeFlowMod)
}

type visit struct {
	net.Conn
	from   byte
	closed bool
}

func (v *visit) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(10, 0, 0, v.from)} }

func (v *visit) Close() error {
	v.closed = true
	return nil
}

func TestAStrangerCannotFillTheLobby(t *testing.T) {
	var l lobby
	router, stranger := &visit{from: 1}, &visit{from: 2}
	l.enter(router)
	l.enter(stranger)
	for range 4 * maxWaiting {
		l.enter(&visit{from: 2})
	}
	if l.leave(router); router.closed || !stranger.closed || len(l.waiting) != maxWaiting-1 || len(l.from) != 1 {
		t.Errorf("router closed: %v; stranger closed: %v; %d waiting", router.closed, stranger.closed, len(l.waiting))
	}
}
