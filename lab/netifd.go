package lab

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// netifd does what OpenWrt's does: it gives a mesh interface its address whenever that interface comes up.
// Once all have one, it starts the routing daemon.
type netifd struct {
	stopWatch func()

	mu         sync.Mutex
	enabled    bool
	configured [maxRadios]int // the ifindex that got the address
	started    bool
	err        error
}

func (d *netifd) state() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err == nil && !d.started {
		return errors.New("a mesh interface is missing or down")
	}
	return d.err
}

func (d *netifd) stop() {
	if d.stopWatch != nil {
		d.stopWatch()
	}
}

// AddAddresses gives the mesh interfaces their addresses, now and whenever they come up.
// The lab calls it by itself unless the node has NoAddress.
func (n *Node) AddAddresses() error {
	n.netifd.mu.Lock()
	n.netifd.enabled = true
	n.netifd.mu.Unlock()
	return n.configure()
}

func (n *Node) watchLinks() error {
	events, done, ended := make(chan netlink.LinkUpdate, 64), make(chan struct{}), make(chan struct{})
	if err := n.Do(func() error { return netlink.LinkSubscribe(events, done) }); err != nil {
		return fmt.Errorf("%s: watch links: %w", n.Name, err)
	}
	go func() {
		defer close(ended)
		for event := range events {
			n.noteDown(event)
			_ = n.configure() // kept in netifd.err, and tried again at the next event
		}
	}()
	n.netifd.stopWatch = sync.OnceFunc(func() {
		close(done)
		<-ended
	})
	return nil
}

// noteDown has an interface set up again after it was down, however briefly: that flushes its routes.
func (n *Node) noteDown(event netlink.LinkUpdate) {
	d := &n.netifd
	d.mu.Lock()
	defer d.mu.Unlock()
	if i := slices.Index(d.configured[:], int(event.Index)); i >= 0 && event.Flags&unix.IFF_UP == 0 {
		d.configured[i] = 0
	}
}

func (n *Node) configure() error {
	d := &n.netifd
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.enabled {
		return nil
	}
	d.err = nil
	complete := true
	for i := range n.Radios {
		link, err := n.Netlink.LinkByName(meshInterface(i))
		if err != nil || link.Attrs().Flags&net.FlagUp == 0 {
			complete = false
		} else if d.configured[i] != link.Attrs().Index {
			if d.err = n.address(i, link); d.err != nil {
				return d.err
			}
			d.configured[i] = link.Attrs().Index
		}
	}
	if complete && !d.started {
		if d.started = true; n.Routing != nil {
			d.err = n.Routing.Start()
		}
	}
	return d.err
}

func (n *Node) address(radio int, link netlink.Link) error {
	err := n.Netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(n.Radios[radio].Address)})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("%s: add the address of %s: %w", n.Name, link.Attrs().Name, err)
	}
	return errors.Join(n.writeOwnRoutes(radio, link), n.writeStaticRoutes(radio))
}
