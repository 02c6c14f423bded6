package lab

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Tunnel is a layer 3 link between two routers, as WireGuard makes one. The routing daemon uses it; a switch does not own it.
type Tunnel struct {
	A   string `yaml:"a"`
	B   string `yaml:"b"`
	MTU int    `yaml:"mtu"` // default 1420
}

const maxTunnels = 64

// tunnelEnd is a router's end of a tunnel.
type tunnelEnd struct {
	device     string
	addr, peer netip.Addr
	far        string // the other router
	mtu        int
}

// tunnelEnds returns a router's ends. Tunnel N, from 0, is the device tunN, with 10.255.N.1 at A and 10.255.N.2 at B.
func (t Topology) tunnelEnds(router string) (ends []tunnelEnd) {
	for i, tunnel := range t.Tunnels {
		device, a := fmt.Sprint("tun", i), netip.AddrFrom4([4]byte{10, 255, byte(i), 1})
		switch router {
		case tunnel.A:
			ends = append(ends, tunnelEnd{device, a, a.Next(), tunnel.B, tunnel.MTU})
		case tunnel.B:
			ends = append(ends, tunnelEnd{device, a.Next(), a, tunnel.A, tunnel.MTU})
		}
	}
	return ends
}

func (r *resolver) tunnels() {
	r.require(len(r.Tunnels) <= maxTunnels, "tunnels", "there are %d; a lab takes %d", len(r.Tunnels), maxTunnels)
	r.require(len(r.Tunnels) == 0 || r.Routing == Speaker || r.Routing == Olsrd, "tunnels", "need the routing speaker or olsrd")
	r.Tunnels = slices.Clone(r.Tunnels)
	for i := range r.Tunnels {
		t, path := &r.Tunnels[i], fmt.Sprintf("tunnels[%d]", i)
		t.MTU = cmp.Or(t.MTU, 1420)
		r.router(t.A, path+".a")
		r.router(t.B, path+".b")
		r.require(t.A != t.B, path, "%s cannot be linked to itself", t.A)
		r.require(t.MTU >= 576 && t.MTU <= 1500, path+".mtu", "%d must be from 576 to 1500", t.MTU)
	}
	for _, n := range r.Nodes {
		for _, end := range r.tunnelEnds(n.Name) {
			r.claim(end.addr, n.Name, "tunnels")
		}
	}
}

// buildTunnels makes each tunnel of two tun devices, between which this process copies. So it needs no further kernel module.
func (l *Lab) buildTunnels() error {
	opened := map[string]*os.File{}
	for _, n := range l.Nodes {
		for _, end := range l.topology.tunnelEnds(n.Name) {
			near, err := n.openTun(end.device)
			if err != nil {
				return fmt.Errorf("%s: make %s: %w", n.Name, end.device, err)
			}
			l.tuns = append(l.tuns, near)
			if far := opened[end.device]; far != nil {
				go copyPackets(near, far)
				go copyPackets(far, near)
			}
			opened[end.device] = near
		}
	}
	return nil
}

func (n *Node) openTun(device string) (tun *os.File, err error) {
	request, err := unix.NewIfreq(device)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	err = n.Do(func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return fmt.Errorf("open /dev/net/tun: %w", err)
		}
		if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		tun = os.NewFile(uintptr(fd), device)
		return nil
	})
	return tun, err
}

// copyPackets runs until from is closed.
func copyPackets(to, from *os.File) {
	for packet := make([]byte, 1500); ; {
		size, err := from.Read(packet)
		if err != nil {
			return
		}
		_, _ = to.Write(packet[:size]) // lost while that end is down
	}
}

// routedInterfaces returns the interfaces that the routing daemon runs on.
func (n *Node) routedInterfaces() (names []string) {
	for i := range n.Radios {
		names = append(names, meshInterface(i))
	}
	for _, end := range n.lab.topology.tunnelEnds(n.Name) {
		names = append(names, end.device)
	}
	return names
}
