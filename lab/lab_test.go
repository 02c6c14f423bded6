package lab_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
)

func TestMain(m *testing.M) {
	// Fuzzing starts this binary again for each worker, and needs no lab.
	for _, arg := range os.Args {
		if strings.HasPrefix(arg, "-test.fuzz=") {
			os.Exit(m.Run())
		}
	}
	labtest.Main(m)
}

// legacyLine is pc - a - b - c - internet. The link from b to c is on a second channel.
func legacyLine(routing lab.Routing, uplink lab.Uplink) lab.Topology {
	return lab.Topology{
		Routing:  routing,
		Channels: []lab.Channel{{Name: "one"}, {Name: "two"}},
		Nodes: []lab.NodeSpec{
			{Name: "a", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "b", Kind: lab.Legacy, Radios: []lab.Radio{{Channel: "one"}, {Channel: "two"}}},
			{Name: "c", Kind: lab.Legacy, Uplink: &uplink, Radios: []lab.Radio{{Channel: "two", Address: netip.MustParsePrefix("10.9.9.9/32")}}},
			{Name: "pc", Kind: lab.Host, Router: "a"},
			{Name: "internet", Kind: lab.Internet},
		},
		Links: lab.Chain("a", "b", "c"),
	}
}

func ping(t *testing.T, from, to *lab.Node, count int) lab.PingResult {
	t.Helper()
	r, err := from.Ping(to.Addr(), count, time.Millisecond)
	labtest.Must(t, err)
	return r
}

func TestEveryRouteSourceConnectsHostAndInternet(t *testing.T) {
	for _, routing := range []lab.Routing{lab.Static, lab.Speaker, lab.Babeld} {
		t.Run(string(routing), func(t *testing.T) {
			l := labtest.Start(t, legacyLine(routing, lab.Uplink{}))
			labtest.Must(t, ping(t, l.Node("pc"), l.Node("internet"), 20).Err())
			forwarded, err := l.Node("b").Forwarded()
			if err != nil || forwarded != 40 {
				t.Errorf("b forwarded %d packets (%v), want 40", forwarded, err)
			}
		})
	}
}

func TestLinkFaults(t *testing.T) {
	l := labtest.Start(t, legacyLine(lab.Static, lab.Uplink{}))
	a, b := l.Node("a"), l.Node("b")
	labtest.Must(t, a.WaitReach(b.Addr(), labtest.Patience))
	for name, fault := range map[string]func(bool) error{
		"radio": func(on bool) error { return b.SetRadio(0, on) },
		"cut": func(on bool) error {
			if on {
				return l.Restore("b", "a")
			}
			return l.Cut("a", "b")
		},
	} {
		labtest.Must(t, fault(false))
		if a.WaitReach(b.Addr(), 200*time.Millisecond) == nil {
			t.Errorf("%s: b still answers", name)
		}
		labtest.Must(t, fault(true))
		labtest.Must(t, l.Node("pc").WaitReach(l.Node("c").Addr(), labtest.Patience))
	}

	// 20% each way loses 360 of 1,000 round trips, with a standard deviation of 15.
	labtest.Run(t, a, "ip", "neighbour", "replace", b.Addr().String(), "lladdr", b.MAC(0).String(), "dev", "mesh0")
	labtest.Run(t, b, "ip", "neighbour", "replace", a.Addr().String(), "lladdr", a.MAC(0).String(), "dev", "mesh0")
	labtest.Must(t, l.SetLinks(lab.Link{A: "a", B: "b", Loss: 20}))
	if r := ping(t, a, b, 1000); r.Sent != 1000 || r.Lost < 270 || r.Lost > 450 || r.Duplicates != 0 {
		t.Errorf("at 20%% loss: %s", r)
	}
}

func TestUnlinkedRoutersDoNotHearEachOther(t *testing.T) {
	l := labtest.Start(t, lab.Topology{
		Routing: lab.NoRouting,
		Nodes:   []lab.NodeSpec{{Name: "a", Kind: lab.Legacy}, {Name: "b", Kind: lab.Legacy}},
	})
	a, b := l.Node("a"), l.Node("b")
	if a.WaitReach(b.Addr(), 200*time.Millisecond) == nil {
		t.Error("b answers without a link")
	}
	labtest.Must(t, l.SetLinks(lab.Link{A: "a", B: "b"}))
	labtest.Must(t, a.WaitReach(b.Addr(), labtest.Patience))
}

func TestPingCountsLossDuplicatesAndGap(t *testing.T) {
	l := labtest.Start(t, legacyLine(lab.Static, lab.Uplink{}))
	a, b := l.Node("a"), l.Node("b")
	labtest.Must(t, a.WaitReach(b.Addr(), labtest.Patience))
	labtest.Run(t, b, "nft", `add table ip t; add chain ip t out { type filter hook output priority 0; };
		add rule ip t out icmp sequence 10-59 drop;
		add rule ip t out icmp sequence { 3, 70 } dup to `+a.Addr().String())
	r := ping(t, a, b, 100)
	if r.Sent != 100 || r.Lost != 50 || r.Duplicates != 2 || r.LongestGap < 40*time.Millisecond || r.Err() == nil {
		t.Errorf("got %s; want 100 sent, 50 lost, 2 duplicates, a gap of about 50 ms", r)
	}
}

// upload sends size bytes by TCP, and returns how long that took and whom the receiver saw.
func upload(t *testing.T, from, to *lab.Node, size int) (took time.Duration, source string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), labtest.Patience)
	defer cancel()
	var listener net.Listener
	var client net.Conn
	labtest.Must(t, to.Do(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp4", to.Addr().String()+":0")
		return err
	}))
	labtest.Must(t, from.Do(func() (err error) {
		client, err = new(net.Dialer).DialContext(ctx, "tcp4", listener.Addr().String())
		return err
	}))
	server, err := listener.Accept()
	labtest.Must(t, err)
	labtest.Must(t, server.SetDeadline(time.Now().Add(labtest.Patience)))
	start := time.Now()
	go func() { _, _ = client.Write(make([]byte, size)) }() // the reader notices a failure
	_, err = io.CopyN(io.Discard, server, int64(size))
	labtest.Must(t, errors.Join(err, client.Close(), server.Close(), listener.Close()))
	source, _, _ = strings.Cut(server.RemoteAddr().String(), ":")
	return time.Since(start), source
}

func TestRateLimitsAndNAT(t *testing.T) {
	l := labtest.Start(t, legacyLine(lab.Static, lab.Uplink{Rate: 8 * lab.Mbit, NAT: true}))
	pc := l.Node("pc")
	took, source := upload(t, pc, l.Node("internet"), 300_000)
	if took < 270*time.Millisecond || source != "198.18.0.10" {
		t.Errorf("300 kB over 8 Mbit/s took %s, from %s; want 300 ms or more, from c's uplink", took, source)
	}
	for _, rate := range []lab.Rate{8 * lab.Mbit, 4 * lab.Mbit} {
		labtest.Must(t, l.SetLinks(lab.Link{A: "a", B: "b", Rate: rate}))
		least := time.Duration(270_000*8) * time.Second / time.Duration(rate)
		if took, source = upload(t, pc, l.Node("c"), 300_000); took < least || source != pc.Addr().String() {
			t.Errorf("300 kB over %d bit/s took %s, from %s; want %s or more, from pc", rate, took, source, least)
		}
	}
}

func TestProcessLifeCycle(t *testing.T) {
	l := labtest.Start(t, lab.Topology{Routing: lab.NoRouting, Nodes: []lab.NodeSpec{{Name: "a", Kind: lab.Legacy}}})
	n := l.Node("a")
	p, err := n.Start("sh", "-c", `echo "$$ $OVS_RUNDIR" /sys/class/net/m*; exec sleep 60`)
	labtest.Must(t, err)
	for _, end := range []func() error{p.Stop, p.Kill} {
		labtest.Must(t, p.WaitLog(fmt.Sprintf("%d %s /sys/class/net/mesh0", p.PID(), n.Dir), labtest.Patience))
		labtest.Must(t, p.Freeze())
		labtest.Must(t, end())
		if p.PID() != 0 || p.Wait(time.Second) == nil {
			t.Error("the process should have ended by a signal")
		}
		labtest.Must(t, p.Start())
	}
	if _, err := n.Start("no-such-program"); err == nil {
		t.Error("a missing program started")
	}
}

func TestAddressFollowsTheInternalPort(t *testing.T) {
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Static,
		Nodes:   []lab.NodeSpec{{Name: "a", NoAgent: true}, {Name: "b", Kind: lab.Legacy}},
		Links:   lab.Chain("a", "b"),
	})
	n := l.Node("a")
	for range 2 {
		labtest.Run(t, n, "ovs-vsctl", "add-br", "br", "--", "set", "bridge", "br", "datapath_type=netdev",
			"--", "add-port", "br", "mesh0", "--", "set", "interface", "mesh0", "type=internal")
		for range 2 {
			labtest.Run(t, n, "ip", "link", "set", "mesh0", "down")
			labtest.Run(t, n, "ip", "link", "set", "mesh0", "up")
			labtest.Eventually(t, "the address and the route", func() error {
				if out := labtest.Run(t, n, "ip", "route"); !strings.Contains(out, "src 10.0.0.1") || !strings.Contains(out, "via 10.0.0.2") {
					return errors.New(out)
				}
				return nil
			})
		}
		labtest.Run(t, n, "ovs-vsctl", "del-br", "br")
	}
}
