package speaker

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/olsr/speaker/internal/core"
)

// watchInterfaces signals dirty at the start and after every change of a link
// or an IPv4 address. It does not read the events, so an overflow loses nothing.
func watchInterfaces(ctx context.Context, dirty chan<- struct{}) error {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return fmt.Errorf("watch interfaces: %w", err)
	}
	events := os.NewFile(uintptr(fd), "netlink")
	defer func() { _ = events.Close() }()
	groups := &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR}
	if err := unix.Bind(fd, groups); err != nil {
		return fmt.Errorf("watch interfaces: %w", err)
	}
	defer context.AfterFunc(ctx, func() { _ = events.SetReadDeadline(time.Now()) })()
	buf := make([]byte, unix.SizeofNlMsghdr)
	for {
		select {
		case dirty <- struct{}{}:
		default:
		}
		_, err := events.Read(buf)
		if ctx.Err() != nil {
			return nil
		}
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			return fmt.Errorf("watch interfaces: %w", err)
		}
	}
}

// device is an interface as the kernel has it now.
type device struct {
	index int
	addr  netip.Addr
	// unusable says why OLSR cannot run on it, if so.
	unusable string
}

func (s *speaker) lookUp(name string) (device, error) {
	link, err := s.netlink.LinkByName(name)
	if errors.As(err, &netlink.LinkNotFoundError{}) {
		return device{unusable: "missing"}, nil
	}
	if err != nil {
		return device{}, err
	}
	if link.Attrs().Flags&net.FlagUp == 0 {
		return device{unusable: "down"}, nil
	}
	addrs, err := s.netlink.AddrList(link, netlink.FAMILY_V4)
	if err != nil {
		return device{}, err
	}
	for _, a := range addrs {
		if addr, ok := netip.AddrFromSlice(a.IP); ok {
			return device{index: link.Attrs().Index, addr: addr.Unmap()}, nil
		}
	}
	return device{unusable: "no IPv4 address"}, nil
}

// syncPorts gives each usable interface a socket, and tells the router of them.
func (s *speaker) syncPorts() error {
	var (
		usable []core.Interface
		errs   []error
	)
	for _, name := range s.names {
		if err := s.syncPort(name); err != nil {
			errs = append(errs, fmt.Errorf("interface %s: %w", name, err))
		}
		if p := s.ports[name]; p != nil {
			usable = append(usable, core.Interface{Name: name, Addr: p.addr})
		}
	}
	s.router.SetInterfaces(time.Now(), usable)
	return errors.Join(errs...)
}

func (s *speaker) syncPort(name string) error {
	dev, err := s.lookUp(name)
	if err != nil || dev == s.devices[name] {
		return err
	}
	if p := s.ports[name]; p != nil {
		p.close()
		delete(s.ports, name)
		delete(s.devices, name)
	}
	log := s.log.WithField("interface", name)
	if dev.unusable != "" {
		s.devices[name] = dev
		log.WithField("cause", dev.unusable).Info("waiting for interface")
		return nil
	}
	if err := s.sysctls.makeMesh(name); err != nil {
		return err
	}
	p, err := openPort(name, dev, s.heard)
	if err != nil {
		return err
	}
	s.ports[name], s.devices[name] = p, dev
	log.WithField("address", dev.addr).Info("speaking OLSR")
	return nil
}
