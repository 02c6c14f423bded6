package scenario

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"o2o/lab"
)

const relayMap = `The mesh:   pc1 --- a --- relay --- gw --- pc2, internet
                    |       |       |
                    |      pc3      |
                    b ------------- c`

// movesWithin is how long traffic may take to leave a relay, or to return.
const movesWithin = 2 * time.Second

// relayMesh has three streams, which OLSR sends through one relay.
type relayMesh struct {
	*lab.Lab
	t          *trial
	controller lab.Controller
	streams    []relayed
}

type relayed struct {
	sender         *lab.Sender
	receiver       *lab.Receiver
	direct, around *lab.Meter // out of its first router
}

func startRelayMesh(t *trial, relayOptions map[string]string) (*relayMesh, error) {
	t.say(relayMap)
	lan := func(n byte) netip.Prefix { return netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, n, 1}), 24) }
	l, err := t.start(lab.Topology{
		Options: map[string]string{"controller": "10.0.0.2"},
		Nodes: []lab.NodeSpec{
			{Name: "a", LAN: lan(1)}, {Name: "b"}, {Name: "c", Kind: lab.Legacy}, {Name: "relay", LAN: lan(3), Options: relayOptions},
			{Name: "gw", LAN: lan(2), Uplink: &lab.Uplink{NAT: true}}, {Name: "internet", Kind: lab.Internet},
			{Name: "pc1", Kind: lab.Host, Router: "a"}, {Name: "pc2", Kind: lab.Host, Router: "gw"}, {Name: "pc3", Kind: lab.Host, Router: "relay"},
		},
		Links: append(lab.Chain("a", "relay", "gw"), lab.Chain("a", "b", "c", "gw")...),
	})
	if err != nil {
		return nil, err
	}
	m := &relayMesh{Lab: l, t: t}
	if m.controller, err = l.Node("b").StartController(""); err == nil {
		err = m.controller.WaitReady(patience)
	}
	if err != nil {
		return nil, err
	}
	if err := errors.Join(m.stream("pc1", "pc2", "a", "b"), m.stream("pc2", "pc1", "gw", "c"), m.stream("pc1", "internet", "a", "b")); err != nil {
		return m, err
	}
	_, err = m.settle(time.Now(), true)
	return m, err
}

func (m *relayMesh) stream(from, to, first, spare string) (err error) {
	var s relayed
	addr := netip.AddrPortFrom(m.Node(to).Addr(), 5000)
	if s.direct, err = m.StartMeter(first, "relay"); err != nil {
		return err
	}
	if s.around, err = m.StartMeter(first, spare); err != nil {
		return err
	}
	if s.receiver, err = m.Node(to).ListenUDP(addr); err != nil {
		return err
	}
	if s.sender, err = m.Node(from).SendUDP(lab.CBR{To: addr, Rate: 400 * lab.Kbit}); err != nil {
		return err
	}
	m.streams = append(m.streams, s)
	return s.receiver.Wait(s.sender, 1, patience)
}

func (m *relayMesh) close() {
	if m == nil {
		return
	}
	for _, s := range m.streams {
		s.sender.Stop()
		s.receiver.Close()
		s.direct.Close()
		s.around.Close()
	}
}

// settle waits until every stream goes through the relay, or none does, and arrives. It returns how long after since that began.
func (m *relayMesh) settle(since time.Time, direct bool) (took time.Duration, err error) {
	const window = 200 * time.Millisecond
	err = lab.Until(patience, fmt.Sprintf("the streams to pass the relay: %t", direct), func() error {
		to := time.Now()
		from := to.Add(-window)
		for _, s := range m.streams {
			wanted, other := s.direct, s.around
			if !direct {
				wanted, other = other, wanted
			}
			its := func(f lab.Frame) bool { return f.To == s.sender.To }
			if from.Before(since) || wanted.Count(from, to, its).Frames == 0 || other.Count(from, to, its).Frames > 0 ||
				s.receiver.Between(s.sender, from, to).Rate == 0 {
				return fmt.Errorf("the stream to %s does not", s.sender.To)
			}
		}
		took = from.Sub(since)
		return nil
	})
	return took, err
}

// step does something, and checks how soon the streams follow.
func (m *relayMesh) step(name string, direct bool, do func() error) error {
	began := time.Now()
	if err := do(); err != nil {
		return err
	}
	took, err := m.settle(began, direct)
	if err == nil {
		m.t.say("%s: %.2f s", name, took.Seconds())
		m.t.atMost(name, took.Seconds(), movesWithin.Seconds(), "s")
	}
	return err
}

func battery(t *trial) error {
	dir, err := os.MkdirTemp("", "o2o-battery")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	file := filepath.Join(dir, "level")
	charge := func(percent string) func() error {
		return func() error { return os.WriteFile(file, []byte(percent+"\n"), 0o600) }
	}
	if err := charge("80")(); err != nil {
		return err
	}
	m, err := startRelayMesh(t, map[string]string{"battery": file})
	defer m.close()
	if err != nil {
		return err
	}
	if err := m.step("at 20%, traffic leaves the relay", false, charge("20")); err != nil {
		return err
	}
	if err := m.step("at 60%, it returns", true, charge("60")); err != nil {
		return err
	}
	harmed := 0
	for _, s := range m.streams {
		d := s.receiver.Total(s.sender, time.Second)
		harmed += d.Lost + d.Duplicates
	}
	t.atMost("lost or duplicated", float64(harmed), 0, "datagrams")
	return nil
}

func quarantine(t *trial) error {
	m, err := startRelayMesh(t, nil)
	defer m.close()
	if err != nil {
		return err
	}
	order := func(verb string) func() error {
		return func() error {
			out, err := m.controller.CLI("quarantine", verb, m.Node("relay").Addr().String())
			t.say("%s", out)
			return err
		}
	}
	addr := netip.AddrPortFrom(m.Node("pc1").Addr(), 5001)
	receiver, err := m.Node("pc1").ListenUDP(addr)
	if err != nil {
		return err
	}
	defer receiver.Close()
	// passes returns how many of 50 datagrams from behind the relay arrive.
	passes := func() (float64, error) {
		sender, err := m.Node("pc3").SendUDP(lab.CBR{To: addr, Rate: lab.Mbit, Count: 50})
		if err != nil {
			return 0, err
		}
		sender.Wait()
		return float64(len(receiver.Total(sender, 500*time.Millisecond).Delays)), nil
	}
	// stage checks where the others' traffic goes, and whether the relay's own gets through.
	stage := func(when string, cutOff bool, do func() error) error {
		if err := m.step(when+": traffic follows", !cutOff, do); err != nil {
			return err
		}
		arrived, err := passes()
		if name := when + ": of 50 from the relay's LAN"; cutOff {
			t.atMost(name, arrived, 0, "arrive")
		} else {
			t.atLeast(name, arrived, 50, "arrive")
		}
		return err
	}
	if err := stage("in quarantine", true, order("add")); err != nil {
		return err
	}
	if err := errors.Join(m.controller.Kill(), m.controller.Start(), m.controller.WaitReady(patience)); err != nil {
		return err
	}
	if err := stage("after a restart of the controller", true, func() error { return nil }); err != nil {
		return err
	}
	return stage("released", false, order("release"))
}
