package scenario

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/controller/api"
	"o2o/lab"
)

const monitoringMap = `Two such meshes carry the same traffic. One controller adapts its polling, the other polls every second.

        a1 ... a6 --- hub --- gw --- Internet
        |      |              |
       pc1    pc6           server
`

const (
	accessRouters = 6
	burstPeriod   = 4 * time.Second
	readEvery     = 250 * time.Millisecond
	// Links that carry less have only idle flows, whose rate is a datagram more or less.
	leastJudged = 10 * lab.Kbit
)

// A demand is one flow of the mix.
type demand struct {
	from, to string
	lab.CBR
	bursty bool // it sends its Count of datagrams once in every burstPeriod
}

func trafficMix() (mix []demand) {
	for i := range accessRouters { // a keep-alive every 5 s
		mix = append(mix, demand{from: fmt.Sprint("pc", i+1), to: "internet", CBR: lab.CBR{Rate: 160, Size: 100}})
	}
	return append(mix,
		demand{from: "internet", to: "pc1", CBR: lab.CBR{Rate: lab.Mbit}},
		demand{from: "pc2", to: "server", CBR: lab.CBR{Rate: 64 * lab.Kbit, Size: 160}},
		demand{from: "pc3", to: "server", CBR: lab.CBR{Rate: lab.Mbit, Count: 125}, bursty: true},
		demand{from: "pc4", to: "internet", CBR: lab.CBR{Rate: 2 * lab.Mbit, Count: 125}, bursty: true},
	)
}

// watched is a mesh whose links are read both from its controller and from the medium.
type watched struct {
	twin
	config string
	meters map[[2]string]*lab.Meter // by the routers' short names
	shown  map[[2]netip.Addr][]float64
	before api.Counters
}

func newWatched(number int, title, config string) *watched {
	w := &watched{
		twin: twin{title: title, kind: lab.Hybrid, number: number}, config: "nat: false\n" + config,
		meters: map[[2]string]*lab.Meter{{"hub", "gw"}: nil, {"gw", "hub"}: nil}, shown: map[[2]netip.Addr][]float64{},
	}
	w.addRouter("hub", 0, nil)
	w.addRouter("gw", 0, &lab.Uplink{}, "server")
	w.chain(0, "hub", "gw")
	for i := range accessRouters {
		name := fmt.Sprint("a", i+1)
		w.addRouter(name, 0, nil, fmt.Sprint("pc", i+1))
		w.chain(0, name, "hub")
		w.meters[[2]string{name, "hub"}], w.meters[[2]string{"hub", name}] = nil, nil
	}
	return w
}

// monitoring lets the polling intervals find their length for warmUp, and then measures for lasts.
func monitoring(warmUp, lasts time.Duration) func(*trial) error {
	return func(t *trial) error {
		t.say(monitoringMap)
		adaptive, fixed := newWatched(1, "adaptive", ""), newWatched(2, "fixed", "stats_max: 1s")
		both := func(f func(*watched) error) error { return errors.Join(f(adaptive), f(fixed)) }
		var undo cleanups
		defer undo.run()
		if err := t.startTwins(&adaptive.twin, &fixed.twin); err != nil {
			return err
		}
		if err := both(func(w *watched) error { return w.startController(w.config) }); err != nil {
			return err
		}
		if err := both(func(w *watched) error { return w.prepare(&undo) }); err != nil {
			return err
		}
		t.say("Two steady flows, two bursty ones and six idle ones start. After %s they are measured for %s.", warmUp, lasts)
		began := time.Now()
		for at := time.Duration(0); at < warmUp+lasts; at += readEvery {
			time.Sleep(time.Until(began.Add(at)))
			if err := both(func(w *watched) error { return errors.Join(w.send(at, &undo), w.read(at-warmUp)) }); err != nil {
				return err
			}
		}
		s := span{began.Add(warmUp), began.Add(warmUp + lasts)}
		time.Sleep(time.Until(s.to))
		return judgeMonitoring(t, adaptive, fixed, s)
	}
}

func (w *watched) prepare(undo *cleanups) error {
	for link := range w.meters {
		m, err := w.lab.StartMeter(w.name(link[0]), w.name(link[1]))
		if w.meters[link] = m; err != nil {
			return err
		}
		undo.add(m.Close)
	}
	// The Internet has one default route, and there are two meshes.
	wan, err := w.node("gw").Netlink.LinkByName("wan")
	if err != nil {
		return err
	}
	outside, err := w.node("gw").Netlink.AddrList(wan, netlink.FAMILY_V4)
	if err != nil || len(outside) == 0 {
		return errors.Join(err, errors.New("the gateway shows no address on its uplink"))
	}
	if _, err := w.end("internet").Run("ip", "route", "add", w.lans().String(), "via", outside[0].IP.String()); err != nil {
		return err
	}
	for _, name := range []string{"internet", "server", "pc1"} { // or they would answer with ICMP errors
		r, err := w.end(name).ListenUDP(w.port(name))
		if err != nil {
			return err
		}
		undo.add(r.Close)
	}
	return w.waitSteered()
}

func (w *watched) end(name string) *lab.Node {
	if name == "internet" {
		return w.lab.Node(name)
	}
	return w.node(name)
}

func (w *watched) port(name string) netip.AddrPort {
	return netip.AddrPortFrom(w.end(name).Addr(), uint16(5000+w.number))
}

// send starts the flows and bursts that are due at a time.
func (w *watched) send(at time.Duration, undo *cleanups) error {
	for _, d := range trafficMix() {
		if at > 0 && (!d.bursty || at%burstPeriod != 0) {
			continue
		}
		d.To, d.From = w.port(d.to), netip.AddrPortFrom(w.end(d.from).Addr(), 0)
		s, err := w.end(d.from).SendUDP(d.CBR)
		if err != nil {
			return err
		}
		undo.add(s.Stop)
	}
	return nil
}

// read notes the rates that the controller shows, once the measurement has begun.
func (w *watched) read(at time.Duration) (err error) {
	if at == 0 {
		w.before, err = w.counters()
	}
	if at < 0 || err != nil {
		return err
	}
	links, err := w.controller.Links()
	for _, l := range links {
		ends := [2]netip.Addr{l.From, l.To}
		w.shown[ends] = append(w.shown[ends], l.Rate)
	}
	return err
}

// accuracy is how far the controller's link rates are from the truth. Errors are in percent.
type accuracy struct {
	links   int     // that carry more than idle flows
	mean    float64 // the worst of these links' errors in the mean rate
	reading float64 // the worst of the median errors of a single reading, on links with steady flows only
	idle    float64 // the highest mean rate shown for any other link, in kbit/s
}

func (w *watched) accuracy(t *trial, s span) (a accuracy) {
	data := func(f lab.Frame) bool { return w.lans().Contains(f.From.Addr()) || w.lans().Contains(f.To.Addr()) }
	for _, link := range slices.SortedFunc(maps.Keys(w.meters), func(a, b [2]string) int { return slices.Compare(a[:], b[:]) }) {
		truth := w.meters[link].Count(s.from, s.to, data).Rate
		shown := w.shown[[2]netip.Addr{w.node(link[0]).Addr(), w.node(link[1]).Addr()}]
		off := func(rate float64) float64 { return 100 * math.Abs(rate/float64(truth)-1) }
		var mean float64
		var errs []float64
		for _, rate := range shown {
			mean, errs = mean+rate/float64(len(shown)), append(errs, off(rate))
		}
		if truth < leastJudged {
			a.idle = max(a.idle, mean/1000)
			continue
		}
		t.say("    %s polling, %s to %s: %.1f kbit/s crossed, %.1f shown", w.title, link[0], link[1], float64(truth)/1000, mean/1000)
		a.links, a.mean = a.links+1, max(a.mean, off(mean))
		if steady := link[0] == "gw" || link[0] == "hub" && link[1] == "a1" || link[0] == "a2"; steady && len(errs) > 0 {
			slices.Sort(errs)
			a.reading = max(a.reading, errs[len(errs)/2])
		}
	}
	return a
}

func judgeMonitoring(t *trial, adaptive, fixed *watched, s span) error {
	var messages [2]float64
	for i, w := range []*watched{adaptive, fixed} {
		now, err := w.counters()
		if err != nil {
			return err
		}
		messages[i] = float64(now.StatsMessages - w.before.StatsMessages)
		t.say("%s polling: %.0f statistics messages of %d bytes", w.title, messages[i], now.StatsBytes-w.before.StatsBytes)
	}
	a, f := adaptive.accuracy(t, s), fixed.accuracy(t, s)
	t.say("fixed polling: worst error of a mean rate %.1f%%, median error of a reading %.1f%%", f.mean, f.reading)
	t.atLeast("statistics messages", messages[0], 1, "messages")
	t.atMost("messages, of fixed polling's", 100*messages[0]/max(messages[1], 1), 50, "%")
	t.atLeast("links that carry traffic", float64(a.links), 6, "links")
	t.atMost("worst error of a link's mean rate", a.mean, 10, "%")
	t.atMost("median error of a steady link's reading", a.reading, 10, "%")
	t.atMost("highest rate shown for an idle link", a.idle, float64(leastJudged/lab.Kbit), "kbit/s")
	return nil
}
