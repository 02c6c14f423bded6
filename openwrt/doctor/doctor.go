// Package doctor looks for what goes wrong on a hybrid node in the field, and says how to mend it.
package doctor

import (
	"context"
	"fmt"
	"strings"

	"o2o/agent/config"
	"o2o/openwrt/router"
	"o2o/ovs"
)

// Report is the outcome of every check, in the order in which to mend things.
type Report []result

type result struct {
	subject  string
	problems []problem
	skipped  string // why the check could not be made
}

type problem struct{ what, mend string }

func (r *result) add(what, mend string) { r.problems = append(r.problems, problem{what, mend}) }

type doctor struct {
	root   string
	agent  config.Config
	router router.Config
	ovs    ovs.Bridge
}

// Examine checks the router whose file system is at root. It changes nothing and sends no packet.
func Examine(ctx context.Context, root string, agent config.Config) Report {
	files := result{subject: "UCI files"}
	cfg, err := router.Load(root)
	if err != nil {
		files.add(err.Error(), "correct that; the checks below leave out what could not be read")
	}
	d := doctor{root, agent, cfg, ovs.Bridge{RunDir: agent.OVSRunDir, Name: agent.Bridge}}
	if !d.autostarts(ctx, "firewall") {
		d.router.Firewall = nil
	}
	return Report{
		d.onOpenWrt(files), d.switchRuns(ctx), d.agentRuns(ctx), d.bridge(ctx), d.addresses(), d.olsrd(ctx), d.otherDaemons(),
		d.meshForwarding(ctx), d.onOpenWrt(d.olsrPort()), d.transit(ctx), d.tables(), d.identity(ctx), d.controllers(),
	}
}

// onOpenWrt marks a check of UCI files as not made where there are none.
func (d doctor) onOpenWrt(r result) result {
	if len(d.router.Network) == 0 {
		r.skipped = "no /etc/config/network"
	}
	return r
}

// autostarts is true where there are no OpenWrt init scripts to ask.
func (d doctor) autostarts(ctx context.Context, service string) bool {
	return len(d.router.Network) == 0 || router.Service(ctx, d.root, service, "enabled") == nil
}

// Problems returns how many there are.
func (r Report) Problems() int {
	n := 0
	for _, res := range r {
		n += len(res.problems)
	}
	return n
}

func (r Report) String() string {
	const indent = "\n         "
	var b strings.Builder
	for _, res := range r {
		switch {
		case len(res.problems) > 0:
			for _, p := range res.problems {
				fmt.Fprintf(&b, "PROBLEM  %s: %s%sTo mend it: %s\n", res.subject, strings.ReplaceAll(p.what, "\n", indent), indent, p.mend)
			}
		case res.skipped != "":
			fmt.Fprintf(&b, "skipped  %s: %s\n", res.subject, res.skipped)
		default:
			fmt.Fprintf(&b, "ok       %s\n", res.subject)
		}
	}
	return b.String()
}
