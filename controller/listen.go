package controller

import (
	"context"
	"errors"
	"net"
	"syscall"
)

// listen also takes an address that the host does not have yet, such as that of a mesh interface at boot.
func (c *Controller) listen(ctx context.Context, addr string) (net.Listener, error) {
	// Echo requests and timeouts do the work of TCP's keepalives, which would cost airtime on top.
	config := net.ListenConfig{KeepAlive: -1}
	l, err := config.Listen(ctx, "tcp", addr)
	if !errors.Is(err, syscall.EADDRNOTAVAIL) {
		return l, err
	}
	c.log.WithField("address", addr).Warn("this host does not have the address yet; listening for when it does")
	config.Control = func(_, _ string, socket syscall.RawConn) (failure error) {
		err := socket.Control(func(fd uintptr) { failure = syscall.SetsockoptInt(int(fd), syscall.SOL_IP, syscall.IP_FREEBIND, 1) })
		return errors.Join(err, failure)
	}
	return config.Listen(ctx, "tcp", addr)
}
