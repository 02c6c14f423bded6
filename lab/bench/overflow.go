package bench

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"o2o/agent/status"
	"o2o/lab"
)

const (
	sramLimit     = 20_000
	tooManyRoutes = 25_000
	overflowPings = 20
)

// overflow gives the agent more routes than its SRAM holds, and pings destinations on both sides of the limit.
func overflow(o Options) (figures []figure, err error) {
	err = withRig(o.Programs, lab.Legacy, func(r *rig) error {
		// The rig's controller floods to the kernel what it has not learnt, which would hide the SRAM's part.
		if _, err := r.flip(r.controller.Kill, lab.Emergency); err != nil {
			return err
		}
		all := netip.PrefixFrom(route(0).Addr(), 8).Masked()
		if err := errors.Join(r.addRoutes(tooManyRoutes), r.Node("left").SetRoute(all, r.router.Addr(), 0)); err != nil {
			return err
		}
		// The router at the far end answers for every one of the made-up routes.
		if _, err := r.Node("right").Run("ip", "route", "add", "local", all.String(), "dev", "lo"); err != nil {
			return err
		}
		if err := lab.Until(patience, "a warning about the SRAM", r.warnsOfOverflow); err != nil {
			return err
		}
		if err := r.router.Agent.WaitLog("more routes than", patience); err != nil {
			return err
		}
		// Until the agent has found its neighbours, it leaves transit to the kernel.
		if err := lab.Until(patience, "transit to stay in the switch", func() error {
			_, byKernel, err := r.probe(0)
			if err == nil && byKernel > 0 {
				err = fmt.Errorf("the kernel forwards %.0f%%", byKernel)
			}
			return err
		}); err != nil {
			return err
		}
		rules, err := r.observer.countSRAM()
		if err != nil {
			return err
		}
		lost := figure{name: "Pings lost on either side of the limit"}
		below := figure{name: "Below the limit: forwarded by the kernel", unit: "%"}
		past := figure{name: "Past the limit: forwarded by the kernel", unit: "%", target: 100, floor: true}
		for i := 0; i < tooManyRoutes; i += 499 {
			// The limit lies a little lower, by the rig's own routes and the rules that cover the rest.
			side := &below
			if i >= sramLimit {
				side = &past
			} else if i > manyRoutes {
				side = &figure{}
			}
			missing, byKernel, err := r.probe(i)
			if err != nil {
				return err
			}
			lost.samples, side.samples = append(lost.samples, missing), append(side.samples, byKernel)
		}
		peak, err := peakMemory(r.router.Agent)
		at := fmt.Sprintf(", %d routes", tooManyRoutes)
		figures = []figure{
			{name: "SRAM rules" + at, target: sramLimit, samples: []float64{float64(rules)}},
			{name: "Peak memory" + at, unit: "MB", remark: noTarget, samples: []float64{peak}},
			lost, below, past,
		}
		return err
	})
	return figures, err
}

// probe pings into the ith route. byKernel is the percentage of requests that the router's kernel
// forwarded, since it forwards none of the replies: the SRAM keeps the lowest addresses, and left has one.
func (r *rig) probe(i int) (lost, byKernel float64, err error) {
	before, beforeErr := r.router.Forwarded()
	result, pingErr := r.Node("left").Ping(route(i).Addr().Next(), overflowPings, time.Millisecond)
	after, afterErr := r.router.Forwarded()
	return float64(result.Lost), 100 * float64(after-before) / overflowPings, errors.Join(beforeErr, pingErr, afterErr)
}

func (r *rig) warnsOfOverflow() error {
	var s status.Status
	out, err := r.router.O2O("status", "--json")
	if err == nil {
		err = json.Unmarshal([]byte(out), &s)
	}
	if err == nil && !slices.ContainsFunc(s.Warnings, func(w string) bool { return strings.Contains(w, "SRAM") }) {
		err = fmt.Errorf("the warnings are %q", s.Warnings)
	}
	return err
}
