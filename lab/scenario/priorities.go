package scenario

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"o2o/agent/status"
	"o2o/controller/api"
	"o2o/lab"
	"o2o/request"
)

const (
	// The shaper is a little slower than the link, so that the queue is the router's.
	narrowLink, narrowShaper = 4 * lab.Mbit, 3900 * lab.Kbit
	// rivalsSettle is what a flow is given to take its place, and rivalsWatch how long shares are measured.
	rivalsSettle, rivalsWatch = time.Second, 3 * time.Second
)

// A contest is flows from pc to server. All of them, and the control channel of a, pass b's one radio.
//
//	pc --- a --- b ==4 Mbit/s== c (controller) --- server
type contest struct {
	*trial
	lab        *lab.Lab
	controller lab.Controller
	port       uint16 // of the latest flow
	rivals     []*rival
}

// A rival is a UDP flow that does not back off.
type rival struct {
	sender   *lab.Sender
	receiver *lab.Receiver
	request  uint64
}

func (r *rival) mbit(from time.Time, d time.Duration) float64 {
	return float64(r.receiver.Between(r.sender, from, from.Add(d)).Rate) / float64(lab.Mbit)
}

func priorities(t *trial) error {
	t.say("pc - a - b - c - server. The link from b to c carries 4 Mbit/s, and b's radio has the rate 3.9mbit. The controller is on c.")
	l, err := t.start(lab.Topology{
		Validity: 10 * time.Second, Options: map[string]string{"controller": "10.0.0.3"},
		Nodes: []lab.NodeSpec{
			{Name: "a", LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "b", Radios: []lab.Radio{{AgentRate: narrowShaper}}},
			{Name: "c", LAN: netip.MustParsePrefix("192.168.3.1/24")},
			{Name: "pc", Kind: lab.Host, Router: "a"}, {Name: "server", Kind: lab.Host, Router: "c"},
		},
		Links: []lab.Link{{A: "a", B: "b"}, {A: "b", B: "c", Rate: narrowLink}},
	})
	if err != nil {
		return err
	}
	c := &contest{trial: t, lab: l, port: 5000}
	if c.controller, err = l.Node("c").StartController(""); err != nil {
		return err
	}
	if err := errors.Join(c.controller.WaitReady(patience), l.Node("pc").WaitReach(l.Node("server").Addr(), patience)); err != nil {
		return err
	}
	before, err := c.modeChanges()
	if err != nil {
		return err
	}
	for _, round := range []func() error{c.preempt, c.shareEqually, c.shareByLevel} {
		if err := errors.Join(round(), c.clear()); err != nil {
			return err
		}
	}
	after, err := c.modeChanges()
	t.atMost("changes of mode under saturation", float64(after-before), 0, "changes")
	return err
}

func (c *contest) preempt() error {
	c.say("SF-SP. Two flows of 8 Mbit/s fill the link, one of them marked CS6 by its sender. Then the other is requested as realtime.")
	const cs6, step, window = 48, 50 * time.Millisecond, 250 * time.Millisecond
	if err := errors.Join(c.choose(api.SFSP), c.enter(8*lab.Mbit, cs6), c.enter(8*lab.Mbit, 0)); err != nil {
		return err
	}
	low, high := c.rivals[0], c.rivals[1]
	time.Sleep(rivalsSettle)
	asked := time.Now()
	if err := c.ask(high, request.Realtime); err != nil {
		return err
	}
	time.Sleep(time.Until(asked.Add(rivalsSettle + rivalsWatch)))
	share := func(r *rival, from time.Duration, d time.Duration) float64 {
		return 100 * r.mbit(asked.Add(from), d) * float64(lab.Mbit) / float64(narrowLink)
	}
	c.say("Before the request they had %.0f%% and %.0f%% of the link.", share(low, -2*window, 2*window), share(high, -2*window, 2*window))
	watched := high.receiver.Between(high.sender, asked.Add(rivalsSettle), asked.Add(rivalsSettle+rivalsWatch))
	c.say("The high flow: %s.", watched) // a busy host shows as fewer sent, and as gaps
	took := window
	for took < rivalsSettle+rivalsWatch && share(high, took-window, window) < 90 {
		took += step
	}
	c.atMost("SF-SP: from `o2o flow add` until the high flow has had 90% for 250 ms", took.Seconds(), 1, "s")
	c.atLeast("SF-SP: the high flow's share of the link after 1 s", share(high, rivalsSettle, rivalsWatch), 90, "%")
	c.atLeast("SF-SP: the low flow's share", share(low, rivalsSettle, rivalsWatch), 1, "%")
	return nil
}

func (c *contest) shareEqually() error {
	c.say("MF-SP. Two realtime flows offer 3 and 6 Mbit/s, and an ordinary one 4.")
	got, err := c.round(api.MFSP, []request.Kind{request.Realtime, request.Realtime, request.Ordinary}, 3*lab.Mbit, 6*lab.Mbit, 4*lab.Mbit)
	if err != nil {
		return err
	}
	c.atMost("MF-SP: the difference between the two high flows", percentOff(max(got[0], got[1]), min(got[0], got[1])), 10, "%")
	c.atLeast("MF-SP: their share of the link", 100*(got[0]+got[1])*float64(lab.Mbit)/float64(narrowLink), 90, "%")
	return nil
}

func (c *contest) shareByLevel() error {
	c.say("MF-MP. One flow of each kind offers 4 Mbit/s.")
	kinds := []request.Kind{request.Realtime, request.Streaming, request.Ordinary, request.Bulk}
	got, err := c.round(api.MFMP, kinds, slices.Repeat([]lab.Rate{4 * lab.Mbit}, len(kinds))...)
	if err != nil {
		return err
	}
	for i := range len(kinds) - 1 {
		c.atMost(fmt.Sprintf("MF-MP: %s to %s, away from 2:1", kinds[i], kinds[i+1]), percentOff(got[i], 2*got[i+1]), 15, "%")
	}
	return nil
}

// percentOff is 100 when there is nothing to compare with.
func percentOff(value, from float64) float64 {
	if from == 0 {
		return 100
	}
	return 100 * math.Abs(value-from) / from
}

// round runs one flow of each kind, at those rates, and returns what arrives of each in Mbit/s.
func (c *contest) round(policy api.PriorityPolicy, kinds []request.Kind, offered ...lab.Rate) (got []float64, err error) {
	for i, kind := range kinds {
		if err := c.enter(offered[i], 0); err != nil {
			return nil, err
		}
		if err := c.ask(c.rivals[i], kind); err != nil {
			return nil, err
		}
	}
	// The switch comes last, so that it meets a full link.
	if err := c.choose(policy); err != nil {
		return nil, err
	}
	from := time.Now().Add(rivalsSettle)
	time.Sleep(time.Until(from.Add(rivalsWatch)))
	for _, r := range c.rivals {
		got = append(got, r.mbit(from, rivalsWatch))
	}
	c.say("They get %.2f Mbit/s.", got)
	return got, nil
}

// choose switches the policy, and waits until b has its queues.
func (c *contest) choose(policy api.PriorityPolicy) error {
	told, err := lab.Send[api.Priorities](c.controller, http.MethodPut, "priorities", api.Priorities{Policy: policy})
	if err != nil {
		return err
	}
	return lab.Until(patience, "the queues of "+string(policy), func() error {
		s, err := printed[status.Status](c.lab.Node("b"), "status", "--json")
		same := func(a status.Queue, b api.Queue) bool {
			return a.DSCP == b.DSCP && a.Rank == b.Rank && a.Weight == b.Weight
		}
		if err == nil && !slices.EqualFunc(s.Queues, told.Queues, same) {
			err = fmt.Errorf("b has %v, and warns %q", s.Queues, s.Warnings)
		}
		return err
	})
}

// enter starts a flow.
func (c *contest) enter(rate lab.Rate, dscp int) (err error) {
	c.port++
	r, to := &rival{}, netip.AddrPortFrom(c.lab.Node("server").Addr(), c.port)
	if r.receiver, err = c.lab.Node("server").ListenUDP(to); err != nil {
		return err
	}
	if r.sender, err = c.lab.Node("pc").SendUDP(lab.CBR{To: to, Rate: rate, DSCP: dscp}); err != nil {
		r.receiver.Close()
		return err
	}
	c.rivals = append(c.rivals, r)
	return nil
}

// ask makes a request for a flow as a user would, on the sender's router.
func (c *contest) ask(r *rival, kind request.Kind) error {
	made, err := printed[request.Request](c.lab.Node("a"), "flow", "add", "--json", "--kind", string(kind), "--proto", "udp",
		"--from", c.lab.Node("pc").Addr().String(), "--to", r.sender.To.Addr().String(), "--port", fmt.Sprint(r.sender.To.Port()))
	r.request = made.ID
	return err
}

// clear ends all flows and their requests.
func (c *contest) clear() (err error) {
	for _, r := range c.rivals {
		r.sender.Stop()
		if r.receiver.Close(); r.request != 0 {
			_, failure := c.lab.Node("a").O2O("flow", "remove", fmt.Sprint(r.request))
			err = errors.Join(err, failure)
		}
	}
	c.rivals = nil
	return err
}

func (c *contest) modeChanges() (sum int, err error) {
	for _, name := range []string{"a", "b", "c"} {
		s, failure := printed[status.Status](c.lab.Node(name), "status", "--json")
		sum, err = sum+s.ModeChanges, errors.Join(err, failure)
	}
	return sum, err
}

// printed runs o2o on a router and reads its JSON.
func printed[T status.Status | request.Request](n *lab.Node, command string, args ...string) (value T, err error) {
	out, err := n.O2O(command, args...)
	if err == nil {
		err = json.Unmarshal([]byte(out), &value)
	}
	return value, err
}
