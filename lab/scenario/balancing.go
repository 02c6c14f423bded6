package scenario

import (
	"math"
	"time"

	"o2o/lab"
)

// balance is what one run of the balancing story measured.
type balance struct {
	total float64 // Mbit/s with all flows running
	onGW2 int
	plot  panel
}

// balanceStory starts flows one by one, and measures them together.
func balanceStory(flows int, apart time.Duration) func(*run) (balance, error) {
	return func(r *run) (b balance, err error) {
		for i := range flows {
			if err := r.flood(1); err != nil {
				return b, err
			}
			gateway := r.floods[i].Gateway
			if gateway == r.Node("gw2") {
				b.onGW2++
			}
			if apart > 0 {
				r.say("flow %d leaves by %s; %.1f Mbit/s in all", i+1, gateway.Name, r.total(watch(apart/3, 2*apart/3)))
			}
		}
		b.total, b.plot = r.total(watch(rampUp, 3*time.Second)), r.panel()
		r.say("%d flows, %d of them by gw2: %.2f Mbit/s", flows, b.onGW2, b.total)
		return b, nil
	}
}

func gatewayBalancing(t *trial) error {
	t.say(sixRoutersMap)
	t.say("Two NAT uplinks of 4 Mbit/s. Six TCP flows start one after the other.")
	alone, o2o, err := compare(t, twoUplinks(true), balanceStory(6, 1500*time.Millisecond))
	if err != nil {
		return err
	}
	t.plot = plot{"Gateway balancing: six TCP flows start 1.5 s apart", []panel{alone.plot, o2o.plot}}
	t.gain("six flows: goodput", alone.total, o2o.total, 1.9, "2 times")

	t.say("The same with r4, on the way to gw2, running OLSR alone.")
	mixed := twoUplinks(true)
	mixed.legacy = "r4"
	if o2o, err = perform(t, mixed, false, balanceStory(6, 0)); err != nil {
		return err
	}
	t.gain("legacy router on the way: goodput", alone.total, o2o.total, 1.9, "")

	t.say("Uplinks of 2 and 6 Mbit/s, which the controller is told. Eight flows.")
	uneven := setup{
		gw1: lab.Uplink{Rate: 2 * lab.Mbit, NAT: true}, gw2: lab.Uplink{Rate: 6 * lab.Mbit, NAT: true},
		config: "sticky: false\ngateways: [{address: 10.0.0.5, capacity: 2}, {address: 10.0.0.6, capacity: 6}]",
	}
	if alone, o2o, err = compare(t, uneven, balanceStory(8, 0)); err != nil {
		return err
	}
	t.atLeast("uplinks of 1:3: flows on gw1", float64(8-o2o.onGW2), 2, "flows")
	t.beside(float64(8-alone.onGW2), "")
	t.atLeast("uplinks of 1:3: flows on gw2", float64(o2o.onGW2), 6, "flows")
	t.beside(float64(alone.onGW2), "")
	t.gain("uplinks of 1:3: goodput", alone.total, o2o.total, 3.8, "")
	return nil
}

// gain checks that o2o's goodput is a multiple of that of OLSR alone, which must itself be some.
func (t *trial) gain(name string, alone, o2o, factor float64, paper string) {
	ratio := 0.0
	if alone > 0 {
		ratio = o2o / alone
	}
	t.atLeast(name, o2o, math.Round(100*factor*alone)/100, "Mbit/s")
	t.beside(alone, "")
	t.atLeast(name+" over OLSR alone's", ratio, factor, "times")
	t.checks[len(t.checks)-1].Paper = paper
}
