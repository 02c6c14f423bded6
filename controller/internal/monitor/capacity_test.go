package monitor

import (
	"math"
	"testing"
	"time"

	"o2o/ovs/openflow"
)

// report has a router with one radio report its neighbours' bit rate in kbit/s, and these rates and drops since its last report.
func (g *grid) report(n int, bitRate uint32, rx, tx float64, drops uint64) {
	radio, uptime := openflow.RadioReport{Addr: addr(n), Port: 1, Wireless: true}, g.now.Sub(time.Unix(1e9, 0))
	if old := g.reports[addr(n)]; old != nil {
		radio = old.Radios[0]
		radio.RxBytes += uint64(rx / 8 * (uptime - old.Uptime).Seconds())
		radio.TxBytes += uint64(tx / 8 * (uptime - old.Uptime).Seconds())
		radio.Drops += drops
	}
	r := openflow.Report{Uptime: uptime, Radios: []openflow.RadioReport{radio}}
	for _, in := range g.view.Into(g.view.Node(addr(n))) {
		r.Links = append(r.Links, openflow.LinkReport{Addr: g.view.ID(in.From), Port: 1, BitRate: bitRate})
	}
	g.Handle(g.now, addr(n), 0, r)
}

// Routers 0, 1 and 2 are in a line. Unless the case says otherwise, their drivers claim 6 Mbit/s, which is taken as 3.
func TestCapacityIsAtLeastWhatWasCarried(t *testing.T) {
	type radio struct {
		rx, tx float64
		drops  uint64
	}
	// A phase lasts for some reports, 20 s apart.
	type phase struct {
		reports      int
		from0, from2 float64 // the streams that are offered to router 1
		radios       map[int]radio
		bitRate      uint32
	}
	carries := phase{reports: 1, from0: 20, radios: map[int]radio{0: {tx: 20}, 1: {rx: 20}}, bitRate: 6000}
	with := func(p phase, change func(*phase)) phase { change(&p); return p }
	radios := func(r map[int]radio) phase { return with(carries, func(p *phase) { p.radios = r }) }
	idle := phase{reports: 30, radios: map[int]radio{0: {}, 1: {}}, bitRate: 6000}
	for name, tc := range map[string]struct {
		phases []phase
		cfg    Config
		want   float64
	}{
		"carried":                   {phases: []phase{carries}, want: 20},
		"carried ten minutes ago":   {phases: []phase{carries, idle}, want: 20},
		"carried two hours ago":     {phases: []phase{carries, with(idle, func(p *phase) { p.reports = 360 })}, want: 3},
		"the bit rate has fallen":   {phases: []phase{carries, with(idle, func(p *phase) { p.bitRate = 2000 })}, want: 1},
		"less than the estimate":    {phases: []phase{with(carries, func(p *phase) { p.bitRate = 54_000 })}, want: 27},
		"offered, and partly lost":  {phases: []phase{radios(map[int]radio{0: {tx: 20}, 1: {rx: 8}})}, want: 8},
		"only the receiver reports": {phases: []phase{radios(map[int]radio{1: {rx: 20}})}, want: 20},
		"only the sender reports":   {phases: []phase{radios(map[int]radio{0: {tx: 12}})}, want: 12},
		"only a sender that drops":  {phases: []phase{radios(map[int]radio{0: {tx: 20, drops: 900}})}, want: 3},
		"only offered":              {phases: []phase{radios(nil)}, cfg: Config{LinkCapacity: 5 * mbit}, want: 5},
		"more than the default":     {phases: []phase{with(carries, func(p *phase) { p.bitRate = 0 })}, cfg: Config{LinkCapacity: 5 * mbit}, want: 20},
		"unknown stays unknown":     {phases: []phase{with(carries, func(p *phase) { p.bitRate = 0 })}, want: 0},
		"the operator's word":       {phases: []phase{carries}, cfg: Config{Links: []LinkConfig{{A: addr(1), B: addr(0), Capacity: 4 * mbit}}}, want: 4},
		"no stream, one neighbour":  {phases: []phase{{reports: 1, radios: map[int]radio{0: {rx: 20}}, bitRate: 6000}}, want: 20},
		"no stream, two neighbours": {phases: []phase{{reports: 1, radios: map[int]radio{1: {rx: 20}}, bitRate: 6000}}, want: 3},
		"from the other neighbour":  {phases: []phase{{reports: 1, from0: 20, from2: 15, radios: map[int]radio{1: {rx: 19}}, bitRate: 6000}}, want: 4},
		"after the other neighbour": {phases: []phase{
			{reports: 1, from2: 20, radios: map[int]radio{1: {rx: 20}}, bitRate: 6000},
			{reports: 2, from0: 20, radios: map[int]radio{1: {rx: 3}}, bitRate: 6000},
		}, want: 3},
	} {
		g := newGrid(3, 1, tc.cfg)
		from0, from2 := g.start(0, 1, 0), g.start(2, 1, 0)
		wait := func(seconds int) {
			for range seconds {
				g.Tick(g.now.Add(time.Second))
				g.Load()
			}
		}
		for n := range tc.phases[0].radios {
			g.report(n, tc.phases[0].bitRate, 0, 0, 0)
		}
		for _, p := range tc.phases {
			from0.setRate(p.from0 * mbit)
			from2.setRate(p.from2 * mbit)
			for range p.reports {
				wait(20)
				for n, r := range p.radios {
					g.report(n, p.bitRate, r.rx*mbit, r.tx*mbit, r.drops)
				}
			}
		}
		wait(6)
		if there, back := g.link(0, 1).Capacity/mbit, g.link(1, 0).Capacity/mbit; math.Abs(there-tc.want) > 0.01 || back != there {
			t.Errorf("%s: %g Mbit/s, and %g back, want %g", name, there, back, tc.want)
		}
	}
}
