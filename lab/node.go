package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Node is a running router or host. Its NodeSpec has all defaults filled in.
// Run, Command, Start and Do act inside it.
type Node struct {
	NodeSpec
	namespace

	// Dir holds the node's config files, logs, pidfiles and sockets. It is its OVS_RUNDIR.
	Dir string
	// Agent, Switch (ovs-vswitchd) and DB (ovsdb-server) are nil unless the node is hybrid.
	Agent, Switch, DB *Process
	// Routing is the routing daemon, if there is one.
	Routing *Process
	// Netlink acts on the node's links, addresses, routes and rules.
	Netlink *netlink.Handle

	lab     *Lab
	index   int
	netifd  netifd
	starter starter

	mu        sync.Mutex
	processes []*Process
	logs      map[string]int
}

func newNode(l *Lab, index int, spec NodeSpec) *Node {
	dir := filepath.Join(l.dir, "nodes", spec.Name)
	return &Node{
		NodeSpec: spec, Dir: dir, lab: l, index: index, logs: map[string]int{},
		namespace: namespace{
			name: filepath.Base(l.dir) + "-" + spec.Name,
			env: []string{
				"GOMAXPROCS=1", // as on most routers; hundreds of Go programs spinning on every core would overload the machine
				"OVS_RUNDIR=" + dir, "OVS_LOGDIR=" + dir, "OVS_DBDIR=" + dir, "STATE_DIRECTORY=" + dir,
				"PATH=" + l.programs.Dir + ":" + os.Getenv("PATH"),
			},
		},
	}
}

// Addr returns the address of a router's first radio, or a host's address.
func (n *Node) Addr() netip.Addr {
	if n.isRouter() {
		return n.Radios[0].Address.Addr()
	}
	return n.Address
}

// MAC returns the hardware address that a radio starts with: 02:00 and its IPv4 address.
func (n *Node) MAC(radio int) net.HardwareAddr {
	return append(net.HardwareAddr{2, 0}, n.Radios[radio].Address.Addr().AsSlice()...)
}

// Enter returns the words that, put before a command, run it on the node from anywhere in the sandbox.
// There, o2o needs no --config.
func (n *Node) Enter() []string {
	path := "PATH=" + n.file("bin") + ":" + n.lab.programs.Dir + ":" + os.Getenv("PATH")
	return slices.Concat([]string{"ip", "netns", "exec", n.name, "env"}, n.env, []string{path})
}

func (n *Node) manual() bool { return n.NoOVS || n.NoAgent || n.NoAddress }

func (n *Node) prepare() error {
	// A new namespace inherits IPv4 settings from the host, so set all that matter.
	var settings []string
	for _, scope := range []string{"all", "default"} {
		for _, key := range []string{"rp_filter", "send_redirects", "accept_redirects", "arp_ignore", "arp_filter"} {
			settings = append(settings, fmt.Sprintf("ipv4/conf/%s/%s=0", scope, key))
		}
		settings = append(settings, "ipv6/conf/"+scope+"/accept_dad=0")
	}
	settings = append(settings, "ipv4/icmp_ratelimit=0") // or a second traceroute shows gaps
	if n.isRouter() {
		settings = append(settings, "ipv4/ip_forward=1", "ipv6/conf/all/forwarding=1")
	} else {
		settings = append(settings, "ipv4/ip_forward=0")
	}
	if err := errors.Join(os.MkdirAll(n.Dir, 0o700), n.create(settings...)); err != nil {
		return err
	}
	return n.Do(func() (err error) {
		n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
}

func (n *Node) boot() error {
	if !n.isRouter() {
		return nil
	}
	if err := n.prepareRouting(); err != nil {
		return err
	}
	if n.Kind == Legacy {
		return n.AddAddresses()
	}
	return n.bootHybrid()
}

func (n *Node) ready() error {
	if err := n.netifd.state(); err != nil {
		return err
	}
	if err := n.hasRoutes(); err != nil || n.Kind != Hybrid {
		return err
	}
	_, err := n.Status()
	return err
}

// SetRadio switches a radio on or off, as "wifi down" does: the device goes down.
func (n *Node) SetRadio(radio int, on bool) error {
	if radio < 0 || radio >= len(n.Radios) {
		return fmt.Errorf("%s has no radio %d: it has %d, counted from 0", n.Name, radio, len(n.Radios))
	}
	link, err := n.Netlink.LinkByName(n.device(radio))
	if err != nil {
		return fmt.Errorf("%s: %s: %w", n.Name, n.device(radio), err)
	}
	if !on {
		return n.Netlink.LinkSetDown(link)
	}
	if err := n.Netlink.LinkSetUp(link); err != nil {
		return err
	}
	if err := n.lab.medium.hwsim.join(n, radio); err != nil {
		return err
	}
	return n.writeStaticRoutes(radio) // the kernel dropped them with the link
}

func (n *Node) allProcesses() []*Process {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.processes)
}

func (n *Node) close() error {
	n.netifd.stop()
	n.starter.stop()
	var err error
	for _, p := range slices.Backward(n.allProcesses()) {
		err = errors.Join(err, p.Kill())
	}
	if n.Netlink != nil {
		n.Netlink.Close()
	}
	return errors.Join(err, n.remove())
}
