package scenario

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"o2o/lab"
)

const linkFailureName = "link-failure"

// timers are a routing daemon's.
type timers struct {
	name                string
	hello, validity, tc time.Duration
}

// A pace is how a run is timed.
type pace struct {
	olsr            []timers // the first is the one that the other daemons stand beside
	babeld, batmand time.Duration
	// warmUp lets the daemons' link estimates settle, and watch is how long a fault is watched at least.
	warmUp, watch time.Duration
}

// defaultPace has each daemon at its own default timers, and olsrd at Freifunk Berlin's too.
func defaultPace() pace {
	return pace{
		olsr: []timers{
			{"default timers", 2 * time.Second, 20 * time.Second, 5 * time.Second},
			{"Berlin's timers", 3 * time.Second, 125 * time.Second, 2 * time.Second},
		},
		babeld: 4 * time.Second, batmand: time.Second, warmUp: 35 * time.Second, watch: 32 * time.Second,
	}
}

// A failure is one row: a ring with pc behind a and the server behind far, and what happens to the link from a to b.
type failure struct {
	key, title        string
	ring, hybrid, far string
	twoRadios         bool // a reaches its other neighbour by a second radio
	strike            func(*lab.Lab) error
	judge             func(t *trial, name string, o2o, alone *ringRun)
}

func cutLink(l *lab.Lab) error { return l.Cut("a", "b") }

// pullCable switches a legacy router's interface off. To olsrd that is the same as a lost carrier, which the speaker ignores.
func pullCable(l *lab.Lab) error {
	if a := l.Node("a"); a.Kind == lab.Legacy {
		return a.SetRadio(0, false)
	}
	return l.Node("a").SetCarrier(0, false)
}

const (
	fade      = 1500 * time.Millisecond
	fadeEvery = 5 * time.Second
	fades     = 6
	lossyLink = 40
)

func fadeLink(l *lab.Lab) (err error) {
	for range fades {
		next := time.After(fadeEvery)
		err = errors.Join(err, cutLink(l))
		time.Sleep(fade)
		err = errors.Join(err, l.Restore("a", "b"))
		<-next
	}
	return err
}

func gapWithin(limit time.Duration) func(*trial, string, *ringRun, *ringRun) {
	return func(t *trial, name string, o2o, alone *ringRun) {
		t.atMost(name+": longest gap", o2o.delivery.LongestGap.Seconds(), limit.Seconds(), "s")
		t.beside(alone.delivery.LongestGap.Seconds(), "")
	}
}

// unharmed wants a share of the packets delivered, and the daemon left in peace.
func unharmed(share func(alone *ringRun) float64) func(*trial, string, *ringRun, *ringRun) {
	return func(t *trial, name string, o2o, alone *ringRun) {
		const noise = 3 // percentage points
		t.atLeast(name+": delivered", o2o.delivered(), share(alone)-noise, "%")
		t.beside(alone.delivered(), "")
		t.atMost(name+": olsrd told", float64(o2o.told), 0, "times")
	}
}

func failures() []failure {
	return []failure{
		{key: "alternate", title: "one hybrid router, an alternate", ring: "abcde", hybrid: "a", far: "c", strike: cutLink, judge: gapWithin(800 * time.Millisecond)},
		{
			key: "carrier", title: "the same, carrier lost", ring: "abcde", hybrid: "a", far: "c", twoRadios: true,
			strike: pullCable, judge: gapWithin(200 * time.Millisecond),
		},
		{key: "u-turn", title: "hybrid ring, no alternate", ring: "abcdef", hybrid: "abcdef", far: "b", strike: cutLink, judge: gapWithin(1500 * time.Millisecond)},
		{
			key: "tell", title: "one hybrid router, no alternate", ring: "abcdef", hybrid: "a", far: "b", strike: cutLink,
			judge: func(t *trial, name string, o2o, alone *ringRun) {
				gapWithin((alone.delivery.LongestGap / 2).Round(time.Millisecond))(t, name, o2o, alone)
			},
		},
		{
			key: "relay", title: "a whole relay dies", ring: "abcde", hybrid: "a", far: "c", judge: gapWithin(800 * time.Millisecond),
			strike: func(l *lab.Lab) error {
				return l.SetLinks(lab.Link{A: "a", B: "b", Loss: 100}, lab.Link{A: "b", B: "c", Loss: 100})
			},
		},
		{key: "fading", title: "a fade of 1.5 s every 5 s, no alternate", ring: "abcdef", hybrid: "a", far: "b", strike: fadeLink, judge: unharmed((*ringRun).delivered)},
		{
			// When OLSR leaves such a link is a matter of chance, so the bar is what the link itself delivers.
			key: "lossy", title: "a link loses 40%", ring: "abcde", hybrid: "a", far: "c", judge: unharmed(func(*ringRun) float64 { return 100 - lossyLink }),
			strike: func(l *lab.Lab) error { return l.SetLinks(lab.Link{A: "a", B: "b", Loss: lossyLink}) },
		},
	}
}

// LinkFailureRows lists the rows that need no data.
func LinkFailureRows() (keys []string) {
	for _, f := range failures() {
		keys = append(keys, f.key)
	}
	return keys
}

// Rows returns the scenario with some of its rows: by default all, and Leipzig only if there is a folder with its topology.
func (s Scenario) Rows(keys []string, data string) (Scenario, error) {
	if s.name != linkFailureName {
		return s, fmt.Errorf("%s takes no rows and no data; only %s does", s.name, linkFailureName)
	}
	if len(keys) == 0 {
		if keys = LinkFailureRows(); data != "" {
			keys = append(keys, leipzigRow)
		}
	}
	for _, key := range keys {
		if key != leipzigRow && !slices.Contains(LinkFailureRows(), key) {
			return s, fmt.Errorf("%s has no row %q; it has %s and %s", s.name, key, strings.Join(LinkFailureRows(), ", "), leipzigRow)
		}
	}
	rings := linkFailure(defaultPace(), keys)
	if s.play = rings; slices.Contains(keys, leipzigRow) {
		city, err := loadLeipzig(data)
		if err != nil {
			return s, err
		}
		s.play = func(t *trial) error {
			return errors.Join(rings(t), randomCuts(t, city, defaultPace().olsr[0], leipzigCuts))
		}
	}
	return s, nil
}

const linkFailureMap = `Each mesh is a ring. UDP runs one way from pc to the server, and the link from a to b fails. There is no controller.

         pc --- a -X- b --- c --- server
                |           |
                e --------- d
`

// linkFailure plays all rows at once, each variant in a lab of its own: most of the time goes to waiting.
func linkFailure(p pace, keys []string) func(*trial) error {
	return func(t *trial) error {
		var runs, plotted []*ringRun
		var verdicts []func()
		add := func(f failure, daemon string, routing lab.Routing, with timers) *ringRun {
			runs = append(runs, &ringRun{failure: f, daemon: daemon, routing: routing, timers: with})
			return runs[len(runs)-1]
		}
		for i, with := range p.olsr {
			for _, f := range failures() {
				if !slices.Contains(keys, f.key) {
					continue
				}
				o2o, alone := add(f, withO2O, lab.Speaker, with), add(f, "OLSR alone", lab.Speaker, with)
				verdicts = append(verdicts, func() { f.judge(t, f.title+", "+with.name, o2o, alone) })
				if i > 0 || f.key != "alternate" {
					continue
				}
				others := []*ringRun{
					add(f, "babeld", lab.Babeld, timers{name: with.name, hello: p.babeld}), add(f, "batmand", lab.Batmand, timers{name: with.name, hello: p.batmand}),
				}
				plotted = append([]*ringRun{o2o, alone}, others...)
				for _, other := range others {
					verdicts = append(verdicts, func() {
						t.atLeast("    "+other.daemon+" instead: longest gap", other.delivery.LongestGap.Seconds(), o2o.delivery.LongestGap.Round(time.Millisecond).Seconds(), "s")
					})
				}
			}
		}
		if len(runs) == 0 {
			return nil
		}
		t.say(linkFailureMap)
		if err := playRings(t, p, runs); err != nil {
			return err
		}
		for _, judge := range verdicts {
			judge()
		}
		t.plot.title = "A link dies in silence: one-way UDP, each daemon at its default timers"
		for _, r := range plotted {
			t.plot.panels = append(t.plot.panels, r.panel)
		}
		return nil
	}
}

func playRings(t *trial, p pace, runs []*ringRun) (err error) {
	defer func() {
		for _, r := range runs {
			err = errors.Join(err, r.close(t, err != nil))
		}
	}()
	t.say("Starting %d meshes.", len(runs))
	for _, r := range runs {
		if r.Lab, err = lab.Start(r.topology(), t.programs); err != nil {
			return err
		}
	}
	time.Sleep(p.warmUp)
	for _, r := range runs {
		if err := r.startStream(); err != nil {
			return fmt.Errorf("%s: %w", r, err)
		}
	}
	for _, r := range runs {
		if err := r.waitSteady(); err != nil {
			return fmt.Errorf("%s: %w", r, err)
		}
	}
	t.say("The links fail, one after another.")
	var g errgroup.Group
	for _, r := range runs {
		g.Go(func() error { return r.suffer(p.watch) })
		time.Sleep(250 * time.Millisecond) // so that the lab's own work for one is not in the gap of another
	}
	err = g.Wait()
	for _, r := range runs {
		t.say("%s: %s", r, r.delivery)
	}
	return err
}
