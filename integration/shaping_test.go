package integration_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

// startPair starts a hybrid router, with a rate unless that is 0, and its controller on a legacy neighbour.
func startPair(t *testing.T, rate lab.Rate, options map[string]string) (*lab.Lab, *lab.Node, *peer) {
	t.Helper()
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Speaker, Options: map[string]string{"controller": "10.0.0.1"},
		Nodes: []lab.NodeSpec{{Name: "near", Kind: lab.Legacy}, {Name: "router", Options: options, Radios: []lab.Radio{{AgentRate: rate}}}},
		Links: lab.Chain("near", "router"),
	})
	p := acceptPeer(t, listenOn(t, l.Node("near"), 6653))
	_, err := l.Node("router").WaitMode(lab.SDN, labtest.Patience)
	labtest.Must(t, err)
	return l, l.Node("router"), p
}

// The handles of the agent's qdisc, and of its queues for routing traffic and for the control channel.
const ourQdisc, linkQueue, channelQueue = "6f32:", "2:", "3:"

type qdisc struct {
	Kind, Handle   string
	Packets, Drops int
}

func qdiscsOf(t *testing.T, n *lab.Node) map[string]qdisc {
	t.Helper()
	var list []qdisc
	labtest.Must(t, json.Unmarshal([]byte(labtest.Run(t, n, "tc", "-s", "-j", "qdisc", "show", "dev", "wlan0")), &list))
	all := map[string]qdisc{}
	for _, q := range list {
		all[q.Handle] = q
	}
	return all
}

// waitQdiscs waits until the radio has count qdiscs, of which one has the handle.
func waitQdiscs(t *testing.T, n *lab.Node, handle string, count int) {
	t.Helper()
	labtest.Eventually(t, fmt.Sprint(count, " qdiscs with ", handle), func() error {
		if all := qdiscsOf(t, n); all[handle].Kind == "" || len(all) != count {
			return fmt.Errorf("there are %+v", all)
		}
		return nil
	})
}

func setQueues(p *peer, n *lab.Node, queues of.Queues) {
	p.t.Helper()
	p.do(queues)
	waitAgent(p.t, n, "the queues", func(s status.Status) bool {
		return s.Radios[0].Shaped && slices.EqualFunc(s.Queues, queues, func(a status.Queue, b of.Queue) bool { return of.Queue(a) == b })
	})
}

func TestQueuesShareAFullRadioAndControlGoesFirst(t *testing.T) {
	l, router, p := startPair(t, lab.Mbit, nil)
	if got := answer[of.Error](p, of.Queues{}); got.Fault != of.FaultBadExpType {
		t.Errorf("queues that were not asked for: %v", got.Fault)
	}
	p.want(of.ExtraQueues)
	for _, bad := range []of.Queues{{{DSCP: 64, Weight: 1}}, {{Rank: 6, Weight: 1}}, {{}}, {{Weight: 1025}}, {{Weight: 1}, {Weight: 2}}} {
		answer[of.Error](p, bad)
	}
	// To OLSR's port and with its DSCP, but data.
	to := netip.AddrPortFrom(netip.MustParseAddr("192.168.7.1"), 698)
	labtest.Run(t, l.Node("near"), "ip", "address", "add", to.Addr().String(), "dev", "lo")
	labtest.Must(t, router.SetRoute(netip.PrefixFrom(to.Addr(), 32), l.Node("near").Addr(), 0))
	const cs6, other = 48, 11
	send := func(dscp int, rate lab.Rate) *lab.Sender {
		s, err := router.SendUDP(lab.CBR{To: to, Rate: rate, DSCP: dscp})
		labtest.Must(t, err)
		t.Cleanup(s.Stop)
		return s
	}
	send(cs6, 3*lab.Mbit)
	send(other, 3*lab.Mbit)
	// ratio is of the packets that leave by two queues, once the first has sent 100 and the second some.
	ratio := func(first, second string) float64 {
		before, a, b := qdiscsOf(t, router), 0, 0
		labtest.Eventually(t, "both queues to send", func() error {
			now := qdiscsOf(t, router)
			if a, b = now[first].Packets-before[first].Packets, now[second].Packets-before[second].Packets; a < 100 || b == 0 {
				return fmt.Errorf("they went from %+v to %+v", before, now)
			}
			return nil
		})
		return float64(a) / float64(b)
	}
	setQueues(p, router, of.Queues{{DSCP: cs6, Weight: 1}, {DSCP: other, Rank: 1, Weight: 1}})
	if got := ratio("130:", "20b:"); got < 4 {
		t.Errorf("rank 0 sent %.1f times as much as rank 1", got)
	}
	t.Log("ranks change while their queues are full")
	setQueues(p, router, of.Queues{{DSCP: cs6, Rank: 1, Weight: 1}, {DSCP: other, Weight: 1}})
	if got := ratio("10b:", "230:"); got < 4 {
		t.Errorf("rank 0 sent %.1f times as much as rank 1", got)
	}
	setQueues(p, router, of.Queues{{DSCP: cs6, Weight: 3}, {DSCP: other, Weight: 1}})
	if got := ratio("130:", "10b:"); got < 1.8 || got > 4.5 {
		t.Errorf("weight 3 sent %.1f times as much as weight 1", got)
	}
	all := qdiscsOf(t, router)
	if link, channel := all[linkQueue], all[channelQueue]; link.Packets == 0 || channel.Packets == 0 || link.Drops+channel.Drops > 0 || all["130:"].Drops == 0 {
		t.Errorf("the qdiscs are %+v", all)
	}
	if kind := all["130:"].Kind; kind != "fq_codel" && (kernelDatapath() || kind != "pfifo_head_drop") { // the VM's kernel has the module
		t.Errorf("a data queue is a %s", kind)
	}
	waitAgent(t, router, "one change of mode", func(s status.Status) bool { return s.ModeChanges == 1 })

	t.Log("the queues go with their controller")
	p.conn.Close()
	waitQdiscs(t, router, "700:", 6)
}

func TestChangingTheQueuesLosesNoPacket(t *testing.T) {
	l, router, p := startPair(t, 100*lab.Mbit, nil)
	p.want(of.ExtraQueues)
	setQueues(p, router, of.Queues{{Weight: 1}})
	to := netip.AddrPortFrom(l.Node("near").Addr(), 7000)
	sink, err := l.Node("near").ListenUDP(to)
	labtest.Must(t, err)
	defer sink.Close()
	stream, err := router.SendUDP(lab.CBR{To: to, Rate: 200 * lab.Kbit, Size: 100, DSCP: 35})
	labtest.Must(t, err)
	for i := range uint8(6) {
		setQueues(p, router, of.Queues{{DSCP: 35 + i%2, Rank: i, Weight: 1}, {Rank: 5 - i, Weight: 2}})
	}
	labtest.Must(t, sink.Total(stream, labtest.Patience).Err())
}

func TestShapingFollowsTheRadioAndYieldsToTheOperator(t *testing.T) {
	_, router, _ := startPair(t, 4*lab.Mbit, nil)
	tc := func(command string) { labtest.Run(t, router, "tc", strings.Fields(command)...) }
	shaped := func() {
		t.Helper()
		waitQdiscs(t, router, ourQdisc, 6)
		waitAgent(t, router, "shaping", func(s status.Status) bool { return s.Radios[0].Shaped })
	}
	original, err := os.ReadFile(router.ConfigPath())
	labtest.Must(t, err)
	withoutRate, _, _ := strings.Cut(string(original), "option rate")
	configure := func(text string) { labtest.Must(t, os.WriteFile(router.ConfigPath(), []byte(text), 0o600)) }
	reload := func(text string) {
		configure(text)
		labtest.Must(t, router.Agent.Signal(syscall.SIGHUP))
	}
	shaped()

	t.Log("a new radio is shaped, and a restart of the switch leaves the same qdisc")
	labtest.Must(t, router.RecreateRadio(0, router.MAC(0), nil))
	shaped()
	labtest.Must(t, router.WaitReach(netip.MustParseAddr("10.0.0.1"), labtest.Patience))
	_, err = router.Ping(netip.MustParseAddr("10.0.0.1"), 100, time.Millisecond)
	labtest.Must(t, err)
	before := qdiscsOf(t, router)[ourQdisc].Packets
	labtest.Must(t, router.Switch.Stop())
	labtest.Must(t, router.StartOVS())
	labtest.Must(t, router.WaitReach(netip.MustParseAddr("10.0.0.1"), labtest.Patience))
	if after := qdiscsOf(t, router)[ourQdisc].Packets; after <= before {
		t.Errorf("the qdisc had sent %d packets, and now %d", before, after)
	}

	t.Log("the operator's qdisc stays, unless the option says otherwise")
	tc("qdisc replace dev wlan0 root handle 9: tbf rate 9mbit burst 9k limit 90k")
	if s := waitAgent(t, router, "a warning", warnsOf("has a tbf qdisc")); s.Radios[0].Shaped {
		t.Error("the radio counts as shaped")
	}
	waitQdiscs(t, router, "9:", 1)
	reload(string(original) + "option replace_qdisc 1\n")
	shaped()

	t.Log("it goes with the rate, with the agent, and after a killed agent")
	reload(withoutRate)
	waitQdiscs(t, router, "0:", 1)
	reload(string(original))
	shaped()
	labtest.Must(t, router.Agent.Kill())
	labtest.Must(t, router.Agent.Start())
	shaped()
	labtest.Must(t, router.Agent.Stop())
	if all := qdiscsOf(t, router); all[ourQdisc].Kind != "" {
		t.Errorf("the agent left %+v", all)
	}
	tc("qdisc add dev wlan0 root handle " + ourQdisc + " htb")
	configure(withoutRate)
	labtest.Must(t, router.Agent.Start())
	waitQdiscs(t, router, "0:", 1)
}
