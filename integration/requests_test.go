package integration_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/ipv4"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/lab/labtest"
	"o2o/request"
)

// A requestMesh is a mesh with o2o-controller, in which requests are made on the router "a" for its host "pc".
type requestMesh struct {
	*lab.Lab
	t          *testing.T
	controller lab.Controller
}

func startRequestMesh(t *testing.T, topology lab.Topology) requestMesh {
	topology.Validity = time.Minute // so that no repair here is OLSR's
	m := requestMesh{Lab: labtest.Start(t, topology), t: t}
	var err error
	m.controller, err = m.Node("a").StartController("")
	labtest.Must(t, err)
	labtest.Must(t, m.controller.WaitReady(labtest.Patience))
	return m
}

func (m requestMesh) addr(name string) string { return m.Node(name).Addr().String() }

// add tries again, since the controller may know all links before it knows all LANs.
func (m requestMesh) add(args ...string) (r request.Request) {
	m.t.Helper()
	labtest.Eventually(m.t, "the request to be accepted", func() error {
		out, err := m.Node("a").O2O("flow", append([]string{"add", "--json", "--from", m.addr("pc")}, args...)...)
		return errors.Join(err, json.Unmarshal([]byte(out), &r))
	})
	return r
}

func (m requestMesh) await(id uint64, what string, ok func(request.Request) bool) {
	m.t.Helper()
	labtest.Eventually(m.t, what, func() error {
		list, err := lab.Get[[]request.Request](m.controller, "requests")
		if !slices.ContainsFunc(list, func(r request.Request) bool { return r.ID == id && r.State == request.Active && ok(r) }) {
			err = errors.Join(err, fmt.Errorf("the requests are %+v", list))
		}
		return err
	})
}

func (m requestMesh) listen(host string, port uint16) *lab.Receiver {
	m.t.Helper()
	r, err := m.Node(host).ListenUDP(netip.AddrPortFrom(m.Node(host).Addr(), port))
	labtest.Must(m.t, err)
	m.t.Cleanup(r.Close)
	return r
}

func (m requestMesh) send(host string, port uint16) *lab.Sender {
	m.t.Helper()
	s, err := m.Node("pc").SendUDP(lab.CBR{To: netip.AddrPortFrom(m.Node(host).Addr(), port), Rate: lab.Mbit})
	labtest.Must(m.t, err)
	m.t.Cleanup(s.Stop)
	return s
}

// crosses waits until a request names a relay, and its datagrams come to c from there with a mark.
func (m requestMesh) crosses(r request.Request, relay string, dscp int) {
	m.t.Helper()
	m.await(r.ID, "a path by "+relay, func(r request.Request) bool { return slices.Contains(r.Path, m.Node(relay).Addr()) })
	meter, err := m.StartMeter(relay, "c")
	labtest.Must(m.t, err)
	defer meter.Close()
	labtest.Eventually(m.t, fmt.Sprintf("datagrams for port %d from %s with DSCP %d", r.DestinationPort, relay, dscp), func() error {
		if n := meter.Count(time.Time{}, time.Now(), func(f lab.Frame) bool { return f.To.Port() == r.DestinationPort && f.DSCP == dscp }).Frames; n < 10 {
			return fmt.Errorf("got %d", n)
		}
		return nil
	})
}

func (m requestMesh) refuses(router, why string, args ...string) {
	m.t.Helper()
	if out, err := m.Node(router).O2O("flow", args...); err == nil || !strings.Contains(err.Error(), why) {
		m.t.Errorf("o2o flow %s on %s: got %q and %v, want an error with %q", args, router, out, err, why)
	}
}

// tos sends a datagram with a TOS byte from pc to server, and returns the byte that it arrives with.
func (m requestMesh) tos(port, tos int) int {
	m.t.Helper()
	var in *net.IPConn
	var out *net.UDPConn
	labtest.Must(m.t, m.Node("server").Do(func() (err error) {
		in, err = net.ListenIP("ip4:udp", nil)
		return err
	}))
	defer in.Close()
	labtest.Must(m.t, m.Node("pc").Do(func() (err error) {
		out, err = net.DialUDP("udp4", nil, &net.UDPAddr{IP: m.Node("server").Addr().AsSlice(), Port: port})
		return err
	}))
	defer out.Close()
	labtest.Must(m.t, errors.Join(ipv4.NewConn(out).SetTOS(tos), in.SetDeadline(time.Now().Add(labtest.Patience))))
	_, err := out.Write([]byte("this one"))
	for packet := make([]byte, 1500); err == nil; {
		var size int
		if size, err = in.Read(packet); strings.HasSuffix(string(packet[:size]), "this one") {
			return int(packet[1])
		}
	}
	m.t.Fatal(err)
	return 0
}

func lanOf(n byte) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, n, 1}), 24)
}

func TestFlowRequests(t *testing.T) {
	t.Parallel()
	m := startRequestMesh(t, lab.Topology{
		Options: map[string]string{"controller": "10.0.0.1"},
		Nodes: []lab.NodeSpec{
			{Name: "a", LAN: lanOf(1)}, {Name: "short"}, {Name: "c", LAN: lanOf(2)}, {Name: "long1"}, {Name: "long2", Kind: lab.Legacy},
			{Name: "pc", Kind: lab.Host, Router: "a"}, {Name: "server", Kind: lab.Host, Router: "c"},
		},
		Links: append(lab.Chain("a", "short", "c"), lab.Chain("a", "long1", "long2", "c")...),
	})
	received, stream := m.listen("server", 1), m.send("server", 1)
	m.listen("server", 2)
	m.send("server", 2)

	t.Log("two requests get different paths and marks, and ECN is kept")
	first := m.add("--to", m.addr("server"), "--proto", "udp", "--port", "1", "--kind", "realtime", "--path", "hops")
	m.crosses(first, "short", 39)
	second := m.add("--to", "192.168.2.0/24", "--proto", "udp", "--port", "2", "--kind", "streaming", "--path", "flows")
	m.crosses(second, "long2", 31)
	const expedited, ect0 = 46 << 2, 0b10
	if marked, other := m.tos(1, expedited|ect0), m.tos(3, expedited|ect0); marked != 39<<2|ect0 || other != expedited|ect0 {
		t.Errorf("TOS %#x arrives as %#x with a request, and as %#x without", expedited|ect0, marked, other)
	}
	labtest.Eventually(t, "rate and delay of the request's stream", func() error {
		streams, err := m.controller.Traffic()
		if !slices.ContainsFunc(streams, func(s api.Stream) bool { return s.Kind == api.Requested && s.Rate > 0 && s.Delay != nil }) {
			err = errors.Join(err, fmt.Errorf("the streams are %+v", streams))
		}
		return err
	})

	t.Log("a router keeps to its own traffic")
	m.refuses("c", "only for traffic from its own", "add", "--from", m.addr("pc"), "--to", m.addr("server"))
	m.refuses("c", "no request 1 for this router", "remove", "1")
	m.refuses("a", "mesh address", "add", "--from", m.addr("pc"), "--to", m.addr("c"))
	m.refuses("a", "controller's address", "add", "--from", m.addr("a"), "--to", m.addr("server"))
	if out, err := m.Node("c").O2O("flow", "list"); err != nil || out != "There are no requests.\n" {
		t.Errorf("c lists %q, %v", out, err)
	}

	t.Log("requests and the policy outlast the controller, and traffic goes by OLSR meanwhile")
	_, err := m.controller.CLI("priorities", "sf-sp")
	labtest.Must(t, errors.Join(err, m.controller.Kill()))
	_, err = m.Node("a").WaitMode(lab.Emergency, labtest.Patience)
	labtest.Must(t, errors.Join(err, received.Wait(stream, 10, labtest.Patience)))
	m.refuses("a", "OLSR", "list")
	labtest.Must(t, errors.Join(m.controller.Start(), m.controller.WaitReady(labtest.Patience)))
	m.crosses(second, "long2", 0) // which this policy does not mark
	m.crosses(first, "short", 39)

	t.Log("a dead link is passed by")
	labtest.Must(t, m.Cut("short", "c"))
	m.crosses(first, "long2", 39)
	labtest.Must(t, received.Wait(stream, 10, labtest.Patience))

	_, err = m.Node("a").O2O("flow", "remove", "2")
	labtest.Must(t, err)
	if out, err := m.controller.CLI("flow", "list"); err != nil || strings.Count(out, "udp") != 1 {
		t.Errorf("after a removal the controller lists %q, %v", out, err)
	}
}

// Here the kernels forward, so copies meet each table twice, and the sender's router has two radios.
func TestMulticastThroughKernels(t *testing.T) {
	t.Parallel()
	radio := func(channel, addr string) lab.Radio {
		return lab.Radio{Channel: channel, Address: netip.MustParsePrefix(addr)}
	}
	narrow := []lab.Radio{{Channel: "narrow"}}
	m := startRequestMesh(t, lab.Topology{
		Options:  map[string]string{"controller": "10.0.0.1", "transit": "kernel"},
		Channels: []lab.Channel{{Name: "wide"}, {Name: "narrow", MTU: 1400}, {Name: "spare"}},
		Nodes: []lab.NodeSpec{
			{Name: "a", LAN: lanOf(1), Radios: []lab.Radio{radio("spare", "10.0.0.1/16"), radio("wide", "10.3.0.1/16")}},
			{Name: "hub", Radios: []lab.Radio{radio("wide", "10.3.0.2/16"), narrow[0]}},
			{Name: "x", LAN: lanOf(2), Radios: narrow}, {Name: "y", LAN: lanOf(3), Radios: narrow, Kind: lab.Legacy},
			{Name: "pc", Kind: lab.Host, Router: "a"}, {Name: "near", Kind: lab.Host, Router: "a"},
			{Name: "x1", Kind: lab.Host, Router: "x"}, {Name: "x2", Kind: lab.Host, Router: "x"}, {Name: "y1", Kind: lab.Host, Router: "y"},
		},
		Links: append(lab.Chain("a", "hub", "x"), lab.Chain("hub", "y")...),
	})
	hub, args := m.Node("hub"), []string{"--proto", "udp", "--port", "7"}
	receivers := map[string]*lab.Receiver{}
	for _, host := range []string{"x1", "y1", "x2", "near"} {
		receivers[host], args = m.listen(host, 7), append(args, "--to", m.addr(host))
	}
	labtest.Must(t, hub.Agent.Stop())
	id := m.add(args...).ID
	m.await(id, "a tree without the hub", func(r request.Request) bool { return !slices.Contains(r.Branches, hub.Addr()) })
	labtest.Must(t, m.Node("pc").WaitReach(m.Node("y1").Addr(), labtest.Patience))

	s := m.send("x1", 7)
	labtest.Must(t, errors.Join(receivers["x2"].Wait(s, 50, labtest.Patience), hub.Agent.Start()))
	m.await(id, "a tree that branches at the hub", func(r request.Request) bool { return slices.Contains(r.Branches, hub.Addr()) })
	before, err := hub.Forwarded()
	labtest.Must(t, errors.Join(err, receivers["x2"].Wait(s, 200, labtest.Patience))) // until the old tree's rules are gone
	if after, err := hub.Forwarded(); err != nil || after-before < 200 {
		t.Errorf("the hub's kernel forwarded %d packets, %v", after-before, err)
	}
	for host, r := range receivers {
		if err := r.Total(s, 5*time.Second).Err(); err != nil {
			t.Errorf("%s: %v", host, err)
		}
	}
}

func TestRequestKeepsItsNATGateway(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	nat := startNATMesh(t, func(*lab.Topology) {}, "idle: 4s\ndata_dir: "+data)
	m := requestMesh{nat.Lab, t, nat.controller}
	nat.open("gw1")
	far := nat.open("gw2")
	ping, err := m.Node("pc").StartPing(far.Server, 50*time.Millisecond)
	labtest.Must(t, err)
	defer ping.Stop()
	_, err = m.controller.CLI("flow", "add", "--from", m.addr("pc"), "--to", far.Server.String(), "--kind", "realtime", "--duration", "1h")
	labtest.Must(t, err)
	m.await(1, "a path to gw2", func(r request.Request) bool { return slices.Contains(r.Path, m.Node("gw2").Addr()) })
	nat.await("only the request's rules to be left", func(s api.Status) bool { return s.ActiveFlows == 0 })
	nat.intact("with a request")

	labtest.Must(t, m.controller.Kill())
	_, err = m.Node("r1").WaitMode(lab.Emergency, labtest.Patience)
	labtest.Must(t, err)
	nat.intact("in an outage")
	labtest.Must(t, errors.Join(m.controller.Start(), m.controller.WaitReady(labtest.Patience)))
	nat.intact("after a restart")

	t.Log("it expires in an outage, and the rules that the routers have kept go too")
	m.await(1, "its rules to be back", func(request.Request) bool { return true })
	labtest.Must(t, m.controller.Kill())
	file := filepath.Join(data, "requests.json")
	book, err := os.ReadFile(file)
	labtest.Must(t, err)
	labtest.Must(t, os.WriteFile(file, bytes.Replace(book, []byte(`"duration":3600`), []byte(`"duration":1`), 1), 0o600))
	labtest.Must(t, errors.Join(m.controller.Start(), m.controller.WaitReady(labtest.Patience)))
	nat.await("the pair to be a gateway flow again", func(s api.Status) bool { return s.ActiveFlows > 0 })
	nat.intact("after the request")
}
