package neverworse

import (
	"fmt"
	"maps"
	"slices"

	"o2o/internal/bitrate"
	"o2o/lab"
)

// A Harm is a way in which o2o can be worse than OLSR alone.
type Harm string

// The harms.
const (
	Lost       Harm = "connections that open only with OLSR alone"
	Broken     Harm = "connections that last only with OLSR alone"
	Incomplete Harm = "exchanges completed only with OLSR alone"
	Slower     Harm = "goodputs under 90% of OLSR alone's, and no fair share"
	Addresses  Harm = "clients seen at more public addresses"
)

// Harms lists them.
func Harms() []Harm { return []Harm{Lost, Broken, Incomplete, Slower, Addresses} }

// A Finding is one harm to one client.
type Finding struct {
	Harm   Harm
	Client string
	Text   string
}

// A Verdict is the comparison of a mesh's twins.
type Verdict struct {
	Findings []Finding
	// Alone and O2O count the connections that were completed, or lasted, in each twin.
	Alone, O2O int
	// Diverted counts those of o2o that left by another NAT gateway, and Gains the goodputs that o2o raised.
	Diverted, Gains int
}

// enough is the part of a goodput that counts as no less.
const enough = 0.9

func atLeast(a, b lab.Rate) bool { return float64(a) >= enough*float64(b) }

// A pair is a client's records in the two twins.
type pair struct {
	name       string
	alone, o2o record
}

func (p pair) gained(round int) bool { return !atLeast(p.alone.goodput[round], p.o2o.goodput[round]) }

func judge(clients []pair) (v Verdict) {
	for _, p := range clients {
		v.compareAttempts(p)
		for round := range rounds {
			v.compareAddresses(p, round)
			v.compareGoodput(p, clients, round)
		}
	}
	return v
}

func (v *Verdict) find(harm Harm, p pair, format string, args ...any) {
	v.Findings = append(v.Findings, Finding{harm, p.name, fmt.Sprintf(format, args...)})
}

func (v *Verdict) compareAttempts(p pair) {
	for _, name := range slices.Sorted(maps.Keys(p.alone.attempts)) {
		alone, o2o := p.alone.attempts[name], p.o2o.attempts[name]
		if alone.err == nil {
			v.Alone++
		}
		switch {
		case alone.opened && !o2o.opened:
			v.find(Lost, p, "%s did not open: %v", name, o2o.err)
		case o2o.err == nil:
			if v.O2O++; o2o.gateway != alone.gateway {
				v.Diverted++
			}
		case alone.err != nil:
		case o2o.busy && p.o2o.wavered: // OLSR alone kept it only by being silent at that moment
		case o2o.held:
			v.find(Broken, p, "%s broke: %v", name, o2o.err)
		default:
			v.find(Incomplete, p, "%s was not completed: %v", name, o2o.err)
		}
	}
}

// compareAddresses goes by the connections that both twins completed.
func (v *Verdict) compareAddresses(p pair, round int) {
	alone, o2o := map[string]bool{}, map[string]bool{}
	for name, a := range p.alone.attempts {
		if o := p.o2o.attempts[name]; a.counted && a.round == round && a.err == nil && o.err == nil {
			alone[a.gateway], o2o[o.gateway] = true, true
		}
	}
	if len(o2o) > len(alone) {
		v.find(Addresses, p, "round %d: seen at the addresses of %q; with OLSR alone of %q",
			round+1, slices.Sorted(maps.Keys(o2o)), slices.Sorted(maps.Keys(alone)))
	}
}

func (v *Verdict) compareGoodput(p pair, clients []pair, round int) {
	if p.gained(round) {
		v.Gains++
	}
	sharesFairly := func(other pair) bool {
		return other.gained(round) && other.o2o.uplink[round] == p.o2o.uplink[round] && atLeast(p.o2o.goodput[round], other.o2o.goodput[round])
	}
	if atLeast(p.o2o.goodput[round], p.alone.goodput[round]) || slices.ContainsFunc(clients, sharesFairly) {
		return
	}
	v.find(Slower, p, "round %d: %s; with OLSR alone %s", round+1, p.o2o.describe(round), p.alone.describe(round))
}

func (r record) describe(round int) string {
	if r.goodput[round] == 0 {
		return "nothing"
	}
	return fmt.Sprintf("%s by %s", bitrate.Rate(r.goodput[round]/lab.Kbit)*bitrate.Kbit, r.uplink[round])
}
