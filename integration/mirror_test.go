package integration_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"o2o/lab"
	"o2o/lab/labtest"
)

// A mirror is a lone router with two radios, an uplink and a tunnel, whose
// switch is compared with its kernel.
type mirror struct {
	*lab.Node
	t      *testing.T
	appctl *json.Decoder
	conn   net.Conn
	radios [2]netlink.Link // the internal ports
}

func startMirror(t *testing.T) *mirror {
	t.Helper()
	l := labtest.Start(t, lab.Topology{
		Routing: lab.NoRouting, Channels: []lab.Channel{{Name: "x"}, {Name: "y"}},
		Nodes: []lab.NodeSpec{{Name: "r", Radios: []lab.Radio{{Channel: "x"}, {Channel: "y"}}, LAN: netip.MustParsePrefix("192.168.1.1/24")}},
	})
	m := &mirror{Node: l.Node("r"), t: t}
	var err error
	m.conn, err = net.Dial("unix", filepath.Join(m.Dir, fmt.Sprintf("ovs-vswitchd.%d.ctl", m.Switch.PID())))
	labtest.Must(t, err)
	t.Cleanup(func() { m.conn.Close() })
	m.appctl = json.NewDecoder(m.conn)
	for i := range m.radios {
		m.radios[i], err = m.Netlink.LinkByName(fmt.Sprint("mesh", i))
		labtest.Must(t, err)
	}
	m.ip("link add up0 type veth peer name up1", "link set up0 up", "link set up1 up", "addr add 192.0.2.2/24 dev up0",
		"tuntap add tun0 mode tun", "link set tun0 up")
	return m
}

func (m *mirror) ip(commands ...string) {
	m.t.Helper()
	batch := filepath.Join(m.t.TempDir(), "batch")
	labtest.Must(m.t, os.WriteFile(batch, []byte(strings.Join(commands, "\n")+"\n"), 0o600))
	labtest.Run(m.t, m.Node, "ip", "-batch", batch)
}

func macFor(radio int, gateway netip.Addr) string {
	return net.HardwareAddr(append([]byte{6, byte(radio)}, gateway.AsSlice()...)).String()
}

func neighbourCommand(radio int, gateway netip.Addr) string {
	return fmt.Sprintf("neigh replace %s lladdr %s dev mesh%d nud permanent", gateway, macFor(radio, gateway), radio)
}

var (
	datapathActions = regexp.MustCompile(`Datapath actions: (.*)`)
	rewritten       = regexp.MustCompile(`^set\(eth\(src=([0-9a-f:]+),dst=([0-9a-f:]+)\)\),set\(ipv4\(.*ttl=63\)\),\d+$`)
	handedOver      = regexp.MustCompile(`\n 8\. in_port=\d.*\n +output:[24]\n`)
)

// bySwitch returns the MACs with which the switch would send a packet on, or "kernel".
func (m *mirror) bySwitch(radio int, src, dst netip.Addr) string {
	m.t.Helper()
	_, err := fmt.Fprintf(m.conn, `{"id":1,"method":"ofproto/trace","params":["%s","in_port=%d,dl_dst=%s,icmp,nw_src=%s,nw_dst=%s,nw_ttl=64"]}`,
		lab.Bridge, 2*radio+1, m.radios[radio].Attrs().HardwareAddr, src, dst)
	labtest.Must(m.t, err)
	var reply struct{ Result, Error string }
	labtest.Must(m.t, m.appctl.Decode(&reply))
	actions := datapathActions.FindStringSubmatch(reply.Result)
	if actions == nil {
		m.t.Fatalf("trace: %+v", reply)
	}
	if macs := rewritten.FindStringSubmatch(actions[1]); macs != nil {
		return macs[1] + " > " + macs[2]
	}
	if handedOver.MatchString(reply.Result) && !strings.Contains(actions[1], "set") {
		return "kernel"
	}
	return actions[1]
}

// byKernel is bySwitch for "ip route get": "kernel" stands for all but a neighbour on a radio.
func (m *mirror) byKernel(radio int, src, dst netip.Addr, mark uint32) string {
	options := &netlink.RouteGetOptions{IifIndex: m.radios[radio].Attrs().Index, SrcAddr: src.AsSlice(), Mark: mark, FIBMatch: true}
	routes, err := m.Netlink.RouteGetWithOptions(dst.AsSlice(), options)
	if err != nil || routes[0].Gw == nil || routes[0].MTU != 0 {
		return "kernel"
	}
	gateway, _ := netip.AddrFromSlice(routes[0].Gw.To4())
	for i, l := range m.radios {
		if l.Attrs().Index == routes[0].LinkIndex {
			return l.Attrs().HardwareAddr.String() + " > " + macFor(i, gateway)
		}
	}
	return "kernel"
}

// compare waits until the switch agrees with the kernel on all packets, and
// returns how many it keeps. It may leave to the kernel only what is excused.
func (m *mirror) compare(what string, sources, targets []netip.Addr, excused func(src, dst netip.Addr) bool) (kept int) {
	m.t.Helper()
	labtest.Eventually(m.t, "the switch to mirror "+what, func() error {
		kept = 0
		for i, dst := range targets {
			radio, src := i%2, sources[i%len(sources)]
			got := m.bySwitch(radio, src, dst)
			if got != "kernel" {
				kept++
			}
			for mark := range uint32(2) {
				if want := m.byKernel(radio, src, dst, mark); got != want && (got != "kernel" || !excused(src, dst)) {
					return fmt.Errorf("%s to %s on mesh%d, mark %d: the switch says %s, the kernel %s", src, dst, radio, mark, got, want)
				}
			}
		}
		return nil
	})
	return kept
}

func neverExcused(_, _ netip.Addr) bool { return false }

var transitSources = []netip.Addr{netip.MustParseAddr("10.0.3.3"), netip.MustParseAddr("10.0.4.4"), netip.MustParseAddr("172.30.1.1")}

// A randomKernel is a seeded set of routes and rules.
type randomKernel struct {
	*rand.Rand
	commands []string
	targets  []netip.Addr
	throws   []netip.Prefix
	from     []netip.Prefix
	opaque   bool // has a rule that the switch cannot follow
}

var randomTables = []int{254, 20, 111, 256, 70000}

// prefix draws from a small space, so that prefixes nest and repeat.
func (k *randomKernel) prefix() netip.Prefix {
	addr := netip.AddrFrom4([4]byte{100, byte(64 + k.IntN(2)), byte(k.IntN(4) << 6), byte(k.IntN(4) << 6)})
	k.targets = append(k.targets, addr, addr.Next(), addr.Prev())
	return netip.PrefixFrom(addr, []int{0, 8, 15, 16, 17, 18, 24, 24, 25, 26, 32, 32}[k.IntN(12)]).Masked()
}

func (k *randomKernel) gateway() string {
	return fmt.Sprintf("via 10.9.0.%d dev mesh%d onlink", 1+k.IntN(3), k.IntN(2))
}

func (k *randomKernel) addRoute(seen map[string]bool) {
	dst := k.prefix()
	kind, how := "", k.gateway()
	switch k.IntN(24) {
	case 0:
		kind, how = []string{"unreachable", "blackhole", "prohibit"}[k.IntN(3)], ""
	case 1:
		kind, how, k.throws = "throw", "", append(k.throws, dst)
	case 2:
		how = "dev tun0"
	case 3:
		how = "via 192.0.2.1 dev up0"
	case 4:
		how = "nexthop via 10.9.0.1 dev mesh0 onlink nexthop via 10.9.0.2 dev mesh1 onlink"
	case 5:
		how += " mtu 1400"
	}
	// Routes with the same table, prefix and metric are twins: their order counts.
	route := fmt.Sprintf("%s %s table %d metric %d %s", kind, dst, randomTables[k.IntN(len(randomTables))], k.IntN(3), how)
	if !seen[route] {
		seen[route], k.commands = true, append(k.commands, "route "+[]string{"append ", "prepend "}[k.IntN(2)]+route)
	}
}

func (k *randomKernel) addRule(priority int, exotic bool) {
	selector, action := "", fmt.Sprint("lookup ", randomTables[k.IntN(len(randomTables))])
	switch n := k.IntN(12); {
	case n < 2:
		selector = fmt.Sprint([]string{"", "not "}[k.IntN(2)], "iif mesh", k.IntN(2))
	case n == 2:
		selector = []string{"iif br-lan", "iif lo", "oif mesh0"}[k.IntN(3)]
	case n == 3:
		selector, k.from = "from 172.30.0.0/16", append(k.from, netip.MustParsePrefix("172.30.0.0/16"))
	case n == 4:
		selector = fmt.Sprint("to ", k.prefix())
	case n == 5:
		selector, action = fmt.Sprint("iif mesh0 to ", k.prefix()), "unreachable"
	case n == 6:
		action = fmt.Sprint("goto ", priority+1+k.IntN(3))
	case n == 7 && exotic:
		action, k.opaque = action+fmt.Sprint(" suppress_prefixlength ", 8*k.IntN(4)), true
	case n > 7 && n < 10 && exotic:
		selector, k.opaque = []string{"fwmark 1", "not fwmark 1", "not from 10.0.3.3", "not to 100.64.0.0/16", "ipproto udp"}[k.IntN(5)], true
	}
	k.commands = append(k.commands, fmt.Sprintf("rule add pref %d %s %s", priority, selector, action))
}

func (k *randomKernel) excused(src, dst netip.Addr) bool {
	return k.opaque || slices.ContainsFunc(k.throws, func(p netip.Prefix) bool { return p.Contains(dst) }) ||
		slices.ContainsFunc(k.from, func(p netip.Prefix) bool { return p.Contains(src) })
}

func TestSwitchForwardsAsTheKernelWould(t *testing.T) {
	t.Parallel()
	m := startMirror(t)
	for i := range 6 {
		m.ip(neighbourCommand(i%2, netip.AddrFrom4([4]byte{10, 9, 0, byte(1 + i/2)})))
	}
	kept, total := 0, 0
	for seed := range uint64(40) { // one switch throughout, to expose leftovers
		k, seen := &randomKernel{Rand: rand.New(rand.NewPCG(seed, 2))}, map[string]bool{}
		for _, a := range []string{"8.8.8.8", "192.168.1.7", "192.168.1.1", "10.0.0.1", "10.0.255.255", "127.0.0.1", "224.0.0.9", "192.0.2.9"} {
			k.targets = append(k.targets, netip.MustParseAddr(a), netip.MustParseAddr(a))
		}
		const rules = 6
		for priority := range rules {
			k.addRule(100+priority, seed%3 == 0)
		}
		for range 50 {
			k.addRoute(seen)
		}
		m.ip(k.commands...)
		kept += m.compare(fmt.Sprintf("seed %d:\n%s\n", seed, strings.Join(k.commands, "\n")), transitSources, k.targets, k.excused)
		total += len(k.targets)

		var undo []string
		for _, c := range k.commands {
			undo = append(undo, strings.NewReplacer("append", "del", "prepend", "del", "rule add", "rule del").Replace(c))
		}
		m.ip(undo[rules : rules+15]...)
		m.compare(fmt.Sprintf("seed %d without its first 15 routes", seed), transitSources, k.targets, k.excused)
		m.ip(undo[:rules]...)
		for _, table := range randomTables {
			_, _ = m.Run("ip", "route", "flush", "table", fmt.Sprint(table), "proto", "boot") // fails for a table that never existed
		}
	}
	if t.Logf("%d of %d packets stayed in the switch", kept, total); kept < total/4 {
		t.Error("that is too few to show anything")
	}
}

func TestSwitchMirrorsAProductionRouter(t *testing.T) {
	t.Parallel()
	data, err := os.ReadFile("../../shared/data/olsrd-0.6.6.jsoninfo.json")
	if errors.Is(err, os.ErrNotExist) {
		t.Skip("the sample of a production router's routes is not here")
	}
	var info struct {
		Routes []struct {
			Destination, Gateway netip.Addr
			Genmask              int
		}
	}
	labtest.Must(t, json.Unmarshal(data, &info))
	m := startMirror(t)
	var commands []string
	var targets []netip.Addr
	for _, r := range info.Routes {
		commands = append(commands, neighbourCommand(0, r.Gateway),
			fmt.Sprintf("route replace %s/%d via %s dev mesh0 onlink metric 2", r.Destination, r.Genmask, r.Gateway))
		if r.Genmask > 0 {
			targets = append(targets, r.Destination, r.Destination.Next(), r.Destination.Prev())
		}
	}
	m.ip(commands...)
	if kept := m.compare("242 real routes", transitSources, targets, neverExcused); len(info.Routes) != 242 || kept < len(targets)*9/10 {
		t.Errorf("%d routes; %d of %d packets stayed in the switch", len(info.Routes), kept, len(targets))
	}
}

func TestMirrorFollowsWhatTheKernelDoesNotAnnounce(t *testing.T) {
	t.Parallel()
	m := startMirror(t)
	gateway := netip.MustParseAddr("10.9.0.1")
	load := func(count, radio int) (targets []netip.Addr) {
		commands := []string{neighbourCommand(radio, gateway)}
		for i := range count {
			dst := netip.AddrFrom4([4]byte{100, 64, byte(i >> 8), byte(i)})
			commands = append(commands, fmt.Sprintf("route replace %s via %s dev mesh%d onlink", dst, gateway, radio))
			if i%97 == 0 || i == count-1 {
				targets = append(targets, dst)
			}
		}
		m.ip(commands...)
		return targets
	}

	labtest.Must(t, m.Agent.Freeze())
	targets := load(8000, 1)
	labtest.Must(t, m.Agent.Thaw())
	if kept := m.compare("routes whose events overflowed", transitSources, targets, neverExcused); kept != len(targets) {
		t.Errorf("%d of %d packets stayed in the switch", kept, len(targets))
	}

	m.ip(neighbourCommand(0, gateway), "route add 100.64.0.0/10 via 10.9.0.1 dev mesh0 onlink", "link set mesh1 down", "link set mesh1 up")
	if kept := m.compare("the routes that are left after a link went down", transitSources, targets, neverExcused); kept != len(targets) {
		t.Errorf("%d of %d packets stayed in the switch", kept, len(targets))
	}

	labtest.Run(t, m.Node, "sysctl", "-w", "net.ipv4.ip_forward=0")
	if kept := m.compare("a kernel that does not forward", transitSources, targets, neverExcused); kept != 0 {
		t.Errorf("%d packets stayed in the switch", kept)
	}
}
