package lab

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// prepareRouting sets n.Routing. The daemon starts once the mesh interfaces have their addresses.
func (n *Node) prepareRouting() error {
	t := n.lab.topology
	var argv []string
	var config string
	switch t.Routing {
	case Static, NoRouting:
		return nil
	case Speaker:
		argv = []string{n.lab.program("o2o-lab"), "speaker", "--hello", t.Hello.String(), "--validity", t.Validity.String(),
			"--tc", t.tcInterval().String(), "--tc-validity", t.tcValidity().String(), "--jsoninfo", "127.0.0.1:9090"}
		for _, name := range n.routedInterfaces() {
			argv = append(argv, "--interface", name)
		}
		for _, p := range n.announced() {
			argv = append(argv, "--hna", p.String())
		}
	case Olsrd:
		argv = []string{cmp.Or(n.lab.programs.Olsrd, "olsrd"), "-f", n.file("routing.conf"), "-nofork"}
		config = n.olsrdConfig()
	case Babeld:
		argv = []string{"babeld", "-c", n.file("routing.conf"), "-I", "", "-S", n.file("babel.state")}
		config = n.babeldConfig()
	case Batmand:
		if err := need("batmand"); err != nil {
			return err
		}
		// Each needs a /run of its own for its socket. A debug level keeps it in the foreground.
		argv = []string{"unshare", "--mount", "sh", "-c", `mount -t tmpfs tmpfs /run && exec batmand "$@"`, "batmand", "-d", "3", "-o", fmt.Sprint(t.Hello.Milliseconds())}
		for _, p := range n.announced() {
			argv = append(argv, "-a", p.String())
		}
		argv = append(argv, n.routedInterfaces()...)
	}
	n.Routing = n.newProcess(string(t.Routing), argv...)
	if config != "" {
		if err := os.WriteFile(n.file("routing.conf"), []byte(config), 0o600); err != nil {
			return err
		}
	}
	return need(argv[0])
}

// tcInterval and tcValidity keep the proportions of olsrd's default timers.
func (t Topology) tcInterval() time.Duration { return cmp.Or(t.TC, t.Hello*5/2) }
func (t Topology) tcValidity() time.Duration { return min(3*t.Validity, time.Hour) }

func (n *Node) olsrdConfig() string {
	t := n.lab.topology
	var b strings.Builder
	fmt.Fprintf(&b, "DebugLevel 0\nIpVersion 4\nLinkQualityFishEye 0\nNicChgsPollInt 1.0\nLockFile %q\nHna4 {\n", n.file("olsrd.lock"))
	for _, p := range n.announced() {
		fmt.Fprintf(&b, "\t%s %s\n", p.Addr(), net.IP(ipNet(p).Mask))
	}
	b.WriteString("}\n")
	if plugin := jsoninfoPlugin(n.lab.programs.Olsrd); plugin != "" {
		fmt.Fprintf(&b, "LoadPlugin %q {\n\tPlParam \"listen\" \"127.0.0.1\"\n}\n", plugin)
	}
	for _, name := range n.routedInterfaces() {
		fmt.Fprintf(&b, "Interface %q {\n\tIp4Broadcast 255.255.255.255\n\tHelloInterval %.2f\n\tHelloValidityTime %.2f\n",
			name, t.Hello.Seconds(), t.Validity.Seconds())
		for _, message := range []string{"Tc", "Mid", "Hna"} {
			fmt.Fprintf(&b, "\t%[1]sInterval %.2[2]f\n\t%[1]sValidityTime %.2[3]f\n", message, t.tcInterval().Seconds(), t.tcValidity().Seconds())
		}
		b.WriteString("}\n")
	}
	return b.String()
}

// jsoninfoPlugin finds the plugin that a controller needs: beside an olsrd that was built in place, or installed.
func jsoninfoPlugin(olsrd string) string {
	for _, dir := range []string{filepath.Join(filepath.Dir(olsrd), "lib/jsoninfo"), "/usr/local/lib", "/usr/lib"} {
		if found, _ := filepath.Glob(filepath.Join(dir, "olsrd_jsoninfo.so*")); len(found) > 0 {
			return found[0]
		}
	}
	return ""
}

func (n *Node) babeldConfig() string {
	var b strings.Builder
	for i, radio := range n.Radios {
		fmt.Fprintf(&b, "interface %s type wireless channel interfering hello-interval %.2f\n", meshInterface(i), n.lab.topology.Hello.Seconds())
		fmt.Fprintf(&b, "redistribute local ip %s/32 allow\n", radio.Address.Addr())
	}
	b.WriteString("redistribute local deny\n")
	for _, p := range n.announced() {
		fmt.Fprintf(&b, "redistribute ip %s eq %d allow\n", p, p.Bits())
	}
	return b.String()
}

// hop is the way to a neighbour.
type hop struct {
	radio int // -1 for a tunnel
	via   netip.Addr
}

// shortestRoutes returns the first hop to every prefix that the topology's links lead to,
// over the routers for which use is true.
func (n *Node) shortestRoutes(use func(*Node) bool) map[netip.Prefix]hop {
	type edge struct {
		to *Node
		hop
	}
	edges := map[*Node][]edge{}
	for _, link := range n.lab.topology.Links {
		a, b := n.lab.named[link.A], n.lab.named[link.B]
		if link.Loss == 100 || !use(a) || !use(b) {
			continue
		}
		pairs, _ := sharedRadios(a.NodeSpec, b.NodeSpec, link.Channel) // resolve has checked the link
		for _, p := range pairs {
			edges[a] = append(edges[a], edge{b, hop{p.a, b.Radios[p.b].Address.Addr()}})
			edges[b] = append(edges[b], edge{a, hop{p.b, a.Radios[p.a].Address.Addr()}})
		}
	}
	for _, a := range n.lab.Nodes {
		for _, end := range n.lab.topology.tunnelEnds(a.Name) {
			if b := n.lab.named[end.far]; use(a) && use(b) {
				edges[a] = append(edges[a], edge{b, hop{-1, end.peer}})
			}
		}
	}
	routes := map[netip.Prefix]hop{}
	seen := map[*Node]bool{n: true}
	for queue := edges[n]; len(queue) > 0; queue = queue[1:] {
		e := queue[0]
		if seen[e.to] {
			continue
		}
		seen[e.to] = true
		prefixes := e.to.announced()
		for _, radio := range e.to.Radios {
			prefixes = append(prefixes, netip.PrefixFrom(radio.Address.Addr(), 32))
		}
		for _, p := range prefixes {
			if _, nearer := routes[p]; !nearer {
				routes[p] = e.hop
			}
		}
		for _, next := range edges[e.to] {
			queue = append(queue, edge{next.to, e.hop})
		}
	}
	for _, own := range n.announced() {
		delete(routes, own)
	}
	return routes
}

func (n *Node) writeStaticRoutes(radio int) error {
	if n.lab.topology.Routing != Static {
		return nil
	}
	for dst, h := range n.shortestRoutes(func(*Node) bool { return true }) {
		if h.radio != radio {
			continue
		}
		if err := n.SetRoute(dst, h.via, radio); err != nil {
			return err
		}
	}
	return nil
}

// SetRoute adds or replaces a route in the main table, in the form that olsrd gives it.
func (n *Node) SetRoute(dst netip.Prefix, via netip.Addr, radio int) error {
	link, err := n.Netlink.LinkByName(meshInterface(radio))
	if err == nil {
		err = n.Netlink.RouteReplace(&netlink.Route{
			Dst: ipNet(dst), Gw: via.AsSlice(), LinkIndex: link.Attrs().Index,
			Flags: int(netlink.FLAG_ONLINK), Priority: 2, Protocol: unix.RTPROT_BOOT,
		})
	}
	if err != nil {
		return fmt.Errorf("%s: route %s via %s on %s: %w", n.Name, dst, via, meshInterface(radio), err)
	}
	return nil
}

func (n *Node) hasRoutes() error {
	if n.lab.topology.Routing == NoRouting {
		return nil
	}
	table := unix.RT_TABLE_MAIN
	if n.lab.topology.Routing == Batmand {
		table = unix.RT_TABLE_UNSPEC // it keeps tables of its own
	}
	routes, err := n.Netlink.RouteListFiltered(netlink.FAMILY_V4, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
	if err != nil {
		return fmt.Errorf("list routes: %w", err)
	}
	have := map[string]bool{}
	for _, r := range routes {
		if r.Type == unix.RTN_UNICAST && r.Priority != ownRouteMetric {
			have[r.Dst.String()] = true
		}
	}
	for dst := range n.shortestRoutes(func(n *Node) bool { return !n.manual() }) {
		if !have[dst.String()] {
			return errors.New("no route to " + dst.String())
		}
	}
	return nil
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), 32)}
}
