package integration_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

// waitAgent waits until the router's whole status satisfies ok.
func waitAgent(t *testing.T, n *lab.Node, what string, ok func(status.Status) bool) (s status.Status) {
	t.Helper()
	labtest.Eventually(t, what, func() error {
		out, err := n.O2O("status", "--json")
		if s = (status.Status{}); err == nil && (json.Unmarshal([]byte(out), &s) != nil || !ok(s)) {
			err = fmt.Errorf("the status is %s", out)
		}
		return err
	})
	return s
}

func warnsOf(text string) func(status.Status) bool {
	return func(s status.Status) bool { return strings.Contains(strings.Join(s.Warnings, "\n"), text) }
}

func (p *peer) want(extras of.Extras) {
	p.t.Helper()
	if got := answer[of.Extras](p, extras); got != extras {
		p.t.Fatalf("asked for the extras %b, got %b", extras, got)
	}
}

func TestSamplesAreFewAndShortAndSpareThePacketInRate(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"packet_in_rate": "1"})
	p := f.connect()
	p.want(of.ExtraSamples)
	f.waitWay(f.source, farAddr, f.near)
	p.do(flow(1, ipv4To(farLAN), of.Output(of.PortNormal), of.Output(of.PortController)), flow(1, ipv4To("192.168.9.0/24"), of.Output(of.PortController)))
	sink, err := f.far.ListenUDP(netip.AddrPortFrom(farAddr, 7001))
	labtest.Must(t, err)
	defer sink.Close()
	stream, err := f.source.SendUDP(lab.CBR{To: netip.AddrPortFrom(farAddr, 7001), From: netip.AddrPortFrom(f.source.LAN.Addr(), 0), Rate: lab.Mbit})
	labtest.Must(t, err)
	defer stream.Stop()
	if got := event[of.PacketIn](p, nil); len(got.Data) != 128 {
		t.Errorf("a sample has %d bytes", len(got.Data))
	}
	// Unthinned, each datagram would be a packet-in. A slow machine sends fewer, but not fewer than 8 a second.
	labtest.Must(t, sink.Wait(stream, 60, labtest.Patience))
	if got := len(p.events); got > 8 {
		t.Errorf("%d samples of 60 datagrams", got)
	}
	labtest.Must(t, f.source.SetRoute(netip.MustParsePrefix("192.168.9.0/24"), f.router.Addr(), 0))
	text := f.send(f.source, netip.MustParseAddr("192.168.9.1"))
	event(p, func(in of.PacketIn) bool { return strings.Contains(string(in.Data), text) })
	labtest.Must(t, sink.Total(stream, labtest.Patience).Err())
}

func linkTo(n *lab.Node, mac net.HardwareAddr, ok func(of.LinkReport) bool) func(of.Report) bool {
	return func(r of.Report) bool {
		return slices.ContainsFunc(r.Links, func(l of.LinkReport) bool { return l.Addr == n.Addr() && l.MAC == [6]byte(mac) && l.Port == 1 && ok(l) })
	}
}

func TestReports(t *testing.T) {
	t.Parallel()
	battery := filepath.Join(t.TempDir(), "battery")
	level := func(text string) { labtest.Must(t, os.WriteFile(battery, []byte(text), 0o600)) }
	level("80\n")
	f := startFork(t, map[string]string{"battery": battery})
	p := f.connect()
	waitAgent(t, f.router, "the battery", func(s status.Status) bool { return s.System.BatteryPercent != nil && s.System.MemoryPercent > 0 })
	if len(p.events) > 0 {
		t.Errorf("unasked, the agent sent %+v", <-p.events)
	}
	p.want(of.ExtraReports)
	first := event[of.Report](p, nil)
	if r := first.Radios; !first.HasBattery || first.Battery != 80 || first.Memory == 0 || len(r) != 1 || r[0].Addr != f.router.Addr() || r[0].Port != 1 || r[0].TxPackets == 0 {
		t.Fatalf("the first report is %+v", first)
	}

	t.Log("the battery runs low, its file is garbled, and it recovers")
	level("24")
	const regular = 20 * time.Second // a report that comes then shows no threshold at work
	if low := event(p, func(r of.Report) bool { return r.Battery == 24 }); low.Uptime <= first.Uptime || low.Uptime >= first.Uptime+regular {
		t.Errorf("the uptime went from %s to %s", first.Uptime, low.Uptime)
	}
	level("\x00\xff")
	if s := waitAgent(t, f.router, "a warning", warnsOf("does not hold a number")); s.System.BatteryPercent == nil || *s.System.BatteryPercent != 24 {
		t.Errorf("the last level was not kept: %+v", s.System)
	}
	level("30")
	event(p, func(r of.Report) bool { return r.Battery == 30 })

	t.Log("a neighbour that only the kernel knows is listed")
	labtest.Run(t, f.router, "ip", "neighbour", "replace", "10.0.9.9", "lladdr", "02:00:00:00:09:09", "dev", "mesh0")
	r := event(p, func(r of.Report) bool {
		return slices.ContainsFunc(r.Links, func(l of.LinkReport) bool { return l.MAC == [6]byte{2, 0, 0, 0, 9, 9} })
	})
	if !linkTo(f.near, f.near.MAC(0), func(of.LinkReport) bool { return true })(r) {
		t.Errorf("a next hop is missing in %+v", r.Links)
	}

	t.Log("traffic shows in the counters")
	stream, err := f.source.SendUDP(lab.CBR{To: netip.AddrPortFrom(farAddr, 7000), Rate: 2 * lab.Mbit})
	labtest.Must(t, err)
	defer stream.Stop()
	event(p, func(later of.Report) bool { return later.Radios[0].TxBytes > r.Radios[0].TxBytes+20_000 })
}

// On veths there is no signal to tell. In the VM the radios are 802.11 ones: see docs/vm.md.
func TestReportsTellWhatTheRadioHears(t *testing.T) {
	t.Parallel()
	wireless := slices.Contains([]string{"adhoc", "802.11s"}, os.Getenv("O2O_LAB_MEDIUM"))
	l, router, p := startPair(t, 0, map[string]string{"weak_signal": "-5"})
	near := l.Node("near")
	p.want(of.ExtraReports)
	labtest.Must(t, router.WaitReach(near.Addr(), labtest.Patience))
	r := event(p, linkTo(near, near.MAC(0), func(link of.LinkReport) bool {
		return link.Weak == wireless && (link.Signal < 0) == wireless && (link.BitRate >= 1000) == wireless
	}))
	if r.Radios[0].Wireless != wireless {
		t.Errorf("the radio is %+v", r.Radios[0])
	}
	if wireless {
		dump := labtest.Run(t, router, "iw", "dev", "wlan0", "station", "get", near.MAC(0).String())
		if t.Logf("reported %+v; iw says\n%s", r.Links, dump); !strings.Contains(dump, fmt.Sprintf("\t%d ", r.Links[0].Signal)) {
			t.Error("the signals differ")
		}
	}
}

func TestFlowCommandGoesThroughTheAgent(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	type outcome struct {
		out string
		err error
	}
	run := func(args ...string) <-chan outcome {
		done := make(chan outcome, 1)
		go func() {
			out, err := f.router.O2O("flow", args...)
			done <- outcome{out, err}
		}()
		return done
	}
	wantFailure := func(done <-chan outcome, text string) {
		t.Helper()
		if got := <-done; got.err == nil || !strings.Contains(got.err.Error(), text) {
			t.Errorf("got %q, %v; want a failure with %q", got.out, got.err, text)
		}
	}
	wantFailure(run("add", "--from", "192.168.2.2", "--to", "192.168.4.2"), "there is no controller, so the traffic goes by OLSR")
	p := f.connect()
	wantFailure(run("list"), "takes no requests, so the traffic goes by OLSR")
	p.want(of.ExtraCalls)

	t.Log("answers find their callers in any order, and a stray one is dropped")
	first := run("remove", "1")
	one := event[call](p, nil)
	second := run("remove", "2")
	two := event[call](p, nil)
	if string(one.Call) != `{"remove":1}` {
		t.Errorf("the call is %s", one.Call)
	}
	labtest.Must(t, of.Write(p.conn, two.xid+1, of.Call(`{}`)))
	labtest.Must(t, of.Write(p.conn, two.xid, of.Call(`{"requests":[{"id":2}]}`)))
	labtest.Must(t, of.Write(p.conn, one.xid, of.Call(`{"error":"there is no request 1"}`)))
	wantFailure(first, "there is no request 1")
	if got := <-second; got.err != nil || !strings.Contains(got.out, "Request 2 is removed") {
		t.Errorf("got %q, %v", got.out, got.err)
	}

	t.Log("a client that only reads gets the status, and its end, while a call waits")
	waiting := run("remove", "3")
	event[call](p, nil)
	conn, err := net.Dial("unix", filepath.Join(f.router.Dir, "o2o.sock"))
	labtest.Must(t, err)
	defer conn.Close()
	if all, err := io.ReadAll(conn); err != nil || !strings.Contains(string(all), `"mode":"sdn"`) {
		t.Errorf("read %s, %v", all, err)
	}
	p.conn.Close()
	wantFailure(waiting, "lost before it answered; `o2o flow list` shows")
}
