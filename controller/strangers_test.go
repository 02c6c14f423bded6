package controller

import (
	"bufio"
	"crypto/tls"
	"net"
	"net/netip"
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
