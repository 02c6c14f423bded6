package scenario

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"strings"
	"time"

	"o2o/lab"
)

const congestionMap = `OLSR sends the flows of pc1 and pc2 through m. The controller runs on s.

        pc1, pc2 --- s ------ m ------ d --- two hosts, or the Internet
                     |                 |
                     x --------------- y --- another NAT gateway

Between LANs, every radio has 8 Mbit/s for all that it sends and receives. To the Internet, every link has 4 Mbit/s each way.
`

const (
	reliefWithin = 5 * time.Second
	reliefFactor = 1.8
	// reliefWindow is the time over which goodput is taken to find when it has risen.
	reliefWindow = 500 * time.Millisecond
)

// crowded is a mesh in which two flows share a bottleneck.
type crowded struct {
	twin
	internet bool // the flows go there, over links with rates of their own
	config   string

	flows        []*lab.Stream
	short, spare *lab.Meter // of s to m, and s to x
	tracers      []*lab.Sender
	traced       []*lab.Receiver
	early        uint64 // the controller's moves until the flows should have settled
}

func newCrowded(number int, kind lab.Kind, internet bool) *crowded {
	c := &crowded{twin: twin{title: "between LANs", kind: kind, number: number}, internet: internet, config: "link_capacity: 8mbit"}
	airtime, rate, uplink, servers := 8*lab.Mbit, lab.Rate(0), (*lab.Uplink)(nil), []string{"server1", "server2"}
	if internet {
		c.title, airtime, rate, uplink, servers = "to the Internet", 0, 4*lab.Mbit, &lab.Uplink{NAT: true}, nil
	}
	addrs := map[string]netip.Addr{c.name("s"): c.addRouter("s", airtime, nil, "pc1", "pc2")}
	for _, name := range []string{"m", "x", "y"} {
		addrs[c.name(name)] = c.addRouter(name, airtime, nil)
	}
	addrs[c.name("d")] = c.addRouter("d", airtime, uplink, servers...)
	c.chain(rate, "s", "m", "d", "y", "x", "s")
	if !internet {
		return c
	}
	addrs[c.name("other")] = c.addRouter("other", 0, uplink)
	c.chain(rate, "y", "other")
	var links []string
	for _, l := range c.links {
		links = append(links, fmt.Sprintf("{a: %s, b: %s, capacity: 4mbit, cable: true}", addrs[l.A], addrs[l.B]))
	}
	// With so large an uplink, d gets both flows.
	c.config = fmt.Sprintf("gateways: [{address: %s, capacity: 100}]\nlinks: [%s]", addrs[c.name("d")], strings.Join(links, ", "))
	return c
}

// congestion watches the flows for a further while, after the time that they get to settle.
func congestion(settle, further time.Duration) func(*trial) error {
	return func(t *trial) error {
		t.say(congestionMap)
		meshes := []*crowded{newCrowded(1, lab.Legacy, false), newCrowded(2, lab.Hybrid, false), newCrowded(3, lab.Legacy, true), newCrowded(4, lab.Hybrid, true)}
		var undo cleanups
		defer undo.run()
		if err := t.startTwins(&meshes[0].twin, &meshes[1].twin, &meshes[2].twin, &meshes[3].twin); err != nil {
			return err
		}
		steered := []*crowded{meshes[1], meshes[3]}
		if err := each(steered, func(c *crowded) error { return c.startController(c.config) }); err != nil {
			return err
		}
		if err := each(steered, (*crowded).waitSteered); err != nil {
			return err
		}
		if err := each(meshes, func(c *crowded) error { return c.meter(&undo) }); err != nil {
			return err
		}
		t.say("The flows start, in four meshes at once: each case with OLSR alone and with o2o.")
		began := time.Now()
		if err := each(meshes, func(c *crowded) error { return c.flood(&undo) }); err != nil {
			return err
		}
		time.Sleep(time.Until(began.Add(settle)))
		if err := each(steered, func(c *crowded) error {
			counters, err := c.counters()
			c.early = counters.Detours
			return err
		}); err != nil {
			return err
		}
		after := watch(0, further)
		t.plot.title = "Congestion: two TCP flows, a bottleneck and a spare path"
		return errors.Join(meshes[1].judge(t, meshes[0], began, after), meshes[3].judge(t, meshes[2], began, after))
	}
}

func each(meshes []*crowded, f func(*crowded) error) error {
	for _, c := range meshes {
		if err := f(c); err != nil {
			return fmt.Errorf("%s: %w", c.title, err)
		}
	}
	return nil
}

func (c *crowded) pc(flow int) *lab.Node { return c.node(fmt.Sprint("pc", flow+1)) }

func (c *crowded) meter(undo *cleanups) (err error) {
	if c.short, err = c.lab.StartMeter(c.name("s"), c.name("m")); err != nil {
		return err
	}
	undo.add(c.short.Close)
	if c.spare, err = c.lab.StartMeter(c.name("s"), c.name("x")); err != nil {
		return err
	}
	undo.add(c.spare.Close)
	return nil
}

// flood starts the flows. Each is busy from its first packet: the controller would poll a quiet one less often.
func (c *crowded) flood(undo *cleanups) (err error) {
	for i := range 2 {
		var flow *lab.Stream
		server := c.node(fmt.Sprint("server", i+1))
		if c.internet {
			flow, err = c.pc(i).Dial(c.lab.Node("internet").Addr())
		} else {
			flow, err = c.pc(i).DialNode(server)
		}
		if err != nil {
			return err
		}
		c.flows = append(c.flows, flow)
		flow.Flood()
		if undo.add(flow.Close); !c.internet {
			if err := c.trace(c.pc(i), server, undo); err != nil {
				return err
			}
		}
	}
	return nil
}

// trace sends 100 small datagrams a second between a flow's hosts. The controller moves them with the flow,
// and the radios let CS6 pass their full queues, so nothing but the move can lose one.
func (c *crowded) trace(from, to *lab.Node, undo *cleanups) error {
	const cs6, size = 48, 60
	port := netip.AddrPortFrom(to.Addr(), 5000)
	r, err := to.ListenUDP(port)
	if err != nil {
		return err
	}
	undo.add(r.Close)
	s, err := from.SendUDP(lab.CBR{To: port, Rate: 100 * 8 * size, Size: size, DSCP: cs6})
	if err != nil {
		return err
	}
	undo.add(s.Stop)
	c.tracers, c.traced = append(c.tracers, s), append(c.traced, r)
	return nil
}

// relief is what became of the two flows in one mesh.
type relief struct {
	goodput       float64 // in Mbit/s, once settled
	gap           time.Duration
	retransmitted float64 // percent of all segments
	lost          int     // or duplicated, of the traced datagrams
	switches      int     // between the two paths, as the medium saw them
	onSpare       int     // flows at the end
	atHome        int     // flows that still deliver through the gateway d
}

func (c *crowded) goodput(s span) float64 { return (&run{floods: c.flows}).total(s) }

func (c *crowded) outcome(began time.Time, after span) (r relief, err error) {
	r.goodput = c.goodput(after)
	var segments, again int
	for i, f := range c.flows {
		counts, countErr := f.Counts()
		segments, again, err = segments+counts.Segments, again+counts.Retransmitted, errors.Join(err, countErr)
		switches := c.switches(i, span{began, after.to})
		r.gap, r.switches, r.onSpare = max(r.gap, f.LongestGap(began, after.to)), r.switches+switches, r.onSpare+switches%2
		if f.Gateway == c.node("d") && f.Goodput(after.to.Add(-2*time.Second), after.to) > 0 {
			r.atHome++
		}
	}
	r.retransmitted = 100 * float64(again) / float64(max(segments, 1))
	for i, s := range c.tracers {
		d := c.traced[i].Total(s, time.Second)
		r.lost += d.Lost + d.Duplicates
	}
	return r, err
}

// switches counts how often most of a flow's frames went another way than in the step before.
func (c *crowded) switches(flow int, s span) (count int) {
	ours := func(f lab.Frame) bool { return f.From.Addr() == c.pc(flow).Addr() }
	onSpare := false
	for from := s.from; from.Before(s.to); from = from.Add(plotStep) {
		short, spare := c.short.Count(from, from.Add(plotStep), ours), c.spare.Count(from, from.Add(plotStep), ours)
		if short.Frames != spare.Frames && onSpare != (spare.Frames > short.Frames) {
			onSpare, count = !onSpare, count+1
		}
	}
	return count
}

// reaches returns how long the goodput took to reach a rate, or all of the span if it never did.
func (c *crowded) reaches(rate float64, s span) time.Duration {
	end := s.from.Add(reliefWindow)
	for end.Before(s.to) && c.goodput(span{end.Add(-reliefWindow), end}) < rate {
		end = end.Add(50 * time.Millisecond)
	}
	return end.Sub(s.from)
}

func (c *crowded) judge(t *trial, baseline *crowded, began time.Time, after span) error {
	for _, mesh := range []*crowded{baseline, c} {
		p := (&run{alone: mesh == baseline, began: began, floods: mesh.flows}).panel()
		p.title += ", " + c.title
		t.plot.panels = append(t.plot.panels, p)
	}
	alone, aloneErr := baseline.outcome(began, after)
	o2o, o2oErr := c.outcome(began, after)
	counters, err := c.counters()
	if err := errors.Join(err, aloneErr, o2oErr); err != nil {
		return err
	}
	name := func(check string) string { return c.title + ": " + check }
	t.gain(name("goodput"), alone.goodput, o2o.goodput, reliefFactor, "")
	t.atMost(name("at 1.8 times after"), c.reaches(reliefFactor*alone.goodput, span{began, after.to}).Seconds(), reliefWithin.Seconds(), "s")
	t.atLeast(name("flows on the spare path"), float64(o2o.onSpare), 1, "flows")
	t.beside(float64(alone.onSpare), "")
	t.atMost(name("changes of path"), float64(o2o.switches), 1, "changes")
	t.beside(float64(alone.switches), "")
	t.atMost(name("later moves"), float64(counters.Detours-c.early), 0, "moves")
	t.atMost(name("longest gap of a flow"), o2o.gap.Seconds(), 0.5, "s")
	t.beside(alone.gap.Seconds(), "")
	t.atMost(name("segments sent again"), o2o.retransmitted, math.Round(100*alone.retransmitted)/100+2, "%")
	t.beside(alone.retransmitted, "")
	if c.internet {
		t.atLeast(name("flows that kept their gateway"), float64(o2o.atHome), 2, "flows")
		t.beside(float64(alone.atHome), "")
	} else {
		t.atMost(name("datagrams lost or duplicated"), float64(o2o.lost), 0, "datagrams")
		t.beside(float64(alone.lost), "")
	}
	return nil
}
