package setup

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"o2o/openwrt/router"
)

// parallelPings bounds the processes that a router with many neighbours forks at once.
const parallelPings = 8

// neighbour is one that must come back after the conversion.
type neighbour struct {
	addr netip.Addr
	port string // where it is to show up
	// answers tells that it answered a ping before, and so has to again.
	// OLSR speaks by broadcast, and would not notice that unicast is broken.
	answers bool
	back    bool
}

type rollCall []neighbour

// takeRoll notes the neighbours on the links before they are converted.
func takeRoll(ctx context.Context, links []link) (rollCall, error) {
	var roll rollCall
	for _, l := range links {
		addrs, err := router.Neighbours(l.Device)
		if err != nil {
			return nil, err
		}
		first := len(roll)
		for _, addr := range addrs {
			roll = append(roll, neighbour{addr: addr, port: l.Port})
		}
		roll[first:].each(func(n *neighbour) { n.answers = ping(ctx, l.Device, n.addr) })
	}
	return roll, nil
}

func (r rollCall) each(f func(*neighbour)) {
	var g errgroup.Group
	g.SetLimit(parallelPings)
	for i := range r {
		g.Go(func() error { f(&r[i]); return nil })
	}
	_ = g.Wait() // f cannot fail
}

func ping(ctx context.Context, device string, addr netip.Addr) bool {
	_, err := router.Run(ctx, "ping", "-c", "1", "-W", "1", "-I", device, addr.String())
	return err == nil
}

// call marks those that have come back, and returns an error that names the others.
func (r rollCall) call(ctx context.Context) error {
	present := map[string][]netip.Addr{}
	for _, n := range r {
		if _, read := present[n.port]; !read {
			present[n.port], _ = router.Neighbours(n.port) // a port that is missing has none
		}
	}
	r.each(func(n *neighbour) {
		n.back = n.back || slices.Contains(present[n.port], n.addr) && (!n.answers || ping(ctx, n.port, n.addr))
	})
	var missing []string
	for _, n := range r {
		switch {
		case n.back:
		case slices.Contains(present[n.port], n.addr):
			missing = append(missing, fmt.Sprintf("%s on %s (heard, but no longer answers a ping)", n.addr, n.port))
		default:
			missing = append(missing, fmt.Sprintf("%s on %s", n.addr, n.port))
		}
	}
	if len(missing) > 0 {
		return fmt.Errorf("missing: %s", strings.Join(missing, ", "))
	}
	return nil
}

// quorum reports whether more than half are back on every link. Weak radio links come and go,
// so on a router with many neighbours some will always be absent.
func (r rollCall) quorum() bool {
	lead := map[string]int{}
	for _, n := range r {
		if n.back {
			lead[n.port]++
		} else {
			lead[n.port]--
		}
	}
	for _, by := range lead {
		if by <= 0 {
			return false
		}
	}
	return true
}
