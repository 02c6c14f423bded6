package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"strings"

	"o2o/agent/status"
	"o2o/openwrt/router"
	"o2o/openwrt/uci"
	"o2o/pki"
)

func (d doctor) switchRuns(ctx context.Context) result {
	r := result{subject: "Open vSwitch"}
	if d.agent.Datapath == "system" && !router.HasOVSModule(d.root) {
		r.add("the kernel has no openvswitch module", "install kmod-openvswitch for this kernel")
	}
	if sections := d.router.OVS.OfType("ovs"); len(sections) > 0 && !d.router.OVSEnabled() {
		enable := uci.Change{Verb: uci.Set, File: "openvswitch", Section: sections[0].Ref(), Option: "disabled", Value: "0"}
		r.add("it is disabled in /etc/config/openvswitch", fmt.Sprintf("%s; uci commit openvswitch; service openvswitch start", enable))
		return r
	}
	if !d.autostarts(ctx, "openvswitch") {
		r.add("it does not start at boot, so a restart would undo the setup, or take a router that was converted by hand off the mesh", "service openvswitch enable")
	}
	if _, err := d.ovs.VSCtl(ctx, "list-br"); err != nil {
		r.add("its database does not answer in "+d.agent.OVSRunDir, "service openvswitch restart, or correct option ovs_rundir")
	} else if router.SwitchAnswers(ctx, d.agent.OVSRunDir) != nil {
		r.add("ovs-vswitchd does not answer", "service openvswitch restart")
	}
	return r
}

func (d doctor) agentRuns(ctx context.Context) result {
	r := result{subject: "agent"}
	if !d.agent.Enabled {
		r.add("it is disabled in its config", "run \"o2o setup\"")
		return r
	}
	if !d.autostarts(ctx, "o2o") {
		r.add("it does not start at boot", "service o2o enable")
	}
	if _, err := status.Fetch(ctx, d.agent.Socket); err != nil {
		r.add(err.Error(), "service o2o start, then read \"logread -e o2o\"")
	}
	return r
}

// identity asks the agent for the router's address, which need not be the internal port's first.
func (d doctor) identity(ctx context.Context) result {
	r := result{subject: "TLS file"}
	if d.agent.TLS == "" {
		r.skipped = "option tls is not set"
		return r
	}
	id, err := pki.Load(d.agent.TLS)
	if err != nil {
		r.add(err.Error(), "copy this router's file from \"o2o-controller certs\" there, or correct option tls")
		return r
	}
	var own netip.Prefix
	if s, err := status.Fetch(ctx, d.agent.Socket); err == nil && len(s.Radios) > 0 {
		own, _ = netip.ParsePrefix(s.Radios[0].Address)
	}
	switch {
	case !own.IsValid():
		r.skipped = "the agent does not run, or has no address yet"
	case own.Addr() != id.Router():
		r.add(fmt.Sprintf("%s is not the file for %s, the router's address in the mesh", d.agent.TLS, own.Addr()),
			fmt.Sprintf("run \"o2o-controller certs\" for %s, and copy its file there", own.Addr()))
	}
	return r
}

func (d doctor) bridge(ctx context.Context) result {
	name := d.agent.Bridge
	r := result{subject: "bridge " + name}
	if s, ok := d.router.OVSBridge(name); ok {
		remove := uci.Change{Verb: uci.Delete, File: "openvswitch", Section: s.Ref()}
		r.add("/etc/config/openvswitch declares it too, so that script changes it at every start", fmt.Sprintf("%s; uci commit openvswitch", remove))
	}
	controllers, err := d.ovs.VSCtl(ctx, "get-controller", name)
	if err != nil {
		r.skipped = "it does not exist yet, or Open vSwitch does not run"
		return r
	}
	if controllers != "" {
		r.add(fmt.Sprintf("someone set the controller %q in OVSDB; it bypasses the agent and can cut the router off", strings.Fields(controllers)),
			fmt.Sprintf("ovs-vsctl del-controller %s, and name the controller in /etc/config/o2o", name))
	}
	if mode, _ := d.ovs.VSCtl(ctx, "get-fail-mode", name); mode == "secure" {
		r.add("its fail mode is secure, so after a restart it passes nothing until the agent runs", "ovs-vsctl set-fail-mode "+name+" standalone")
	}
	return r
}
