package setup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"o2o/openwrt/router"
)

// otherHellos is the time in which any other routing daemon has spoken. OSPF does every 10 s.
const otherHellos = 11 * time.Second

// rollCall is what worked before the conversion, and has to again.
type rollCall struct {
	links  []linkRoll
	routes []routeSet
}

// linkRoll is that for one link.
type linkRoll struct {
	link
	neighbours []neighbour
	// silent are the routing protocols beside OLSR that were sent on the device, and not yet on the port.
	silent   []string
	listener *router.Listener
}

// takeRoll looks at the links before they are converted. It listens to them for at least two HELLOs, or for window.
func takeRoll(ctx context.Context, links []link, window time.Duration) (*rollCall, error) {
	r := &rollCall{}
	for _, l := range links {
		r.links = append(r.links, linkRoll{link: l})
	}
	var err error
	if r.routes, err = routesOver(r.devices()); err != nil {
		return nil, err
	}
	defer r.close()
	if err := r.listen(func(l link) string { return l.Device }); err != nil {
		return nil, err
	}
	others := slices.ContainsFunc(r.routes, routeSet.ofAnotherDaemon)
	if others {
		window = max(window, otherHellos)
	}
	// A link may have no daemon on it, so the end of the window is no fault.
	_ = until(ctx, window, "HELLOs", func() error {
		for _, l := range r.links {
			if a := l.listener.Announced(); a.Hellos < 2 || others && len(a.Protocols) == 0 {
				return errors.New("not heard yet")
			}
		}
		return nil
	})
	r.eachLink(func(l *linkRoll) {
		announced := l.listener.Announced()
		listed := neighboursOn(l.Device, announced)
		for _, addr := range listed {
			l.neighbours = append(l.neighbours, neighbour{addr: addr, before: signs{true, true, true}})
		}
		lookFor(ctx, l.Device, listed, l.neighbours)
		for i, n := range l.neighbours {
			l.neighbours[i] = neighbour{addr: n.addr, before: n.now}
		}
		l.silent = announced.Protocols
	})
	return r, context.Cause(ctx)
}

func (r *rollCall) devices() (names []string) {
	for _, l := range r.links {
		names = append(names, l.Device)
	}
	return names
}

func (r *rollCall) neighbours() (n int) {
	for _, l := range r.links {
		n += len(l.neighbours)
	}
	return n
}

func (r *rollCall) listen(on func(link) string) (err error) {
	for i, l := range r.links {
		if r.links[i].listener, err = router.Listen(on(l.link)); err != nil {
			return err
		}
	}
	return nil
}

func (r *rollCall) close() {
	for i, l := range r.links {
		if l.listener != nil {
			l.listener.Close()
			r.links[i].listener = nil
		}
	}
}

// eachLink works on a few links at once, since a silent neighbour takes seconds.
func (r *rollCall) eachLink(f func(*linkRoll)) {
	const atOnce = 4
	for some := range slices.Chunk(r.links, atOnce) {
		var wg sync.WaitGroup
		for i := range some {
			wg.Go(func() { f(&some[i]) })
		}
		wg.Wait()
	}
}

// call notes what has come back on the ports, which it must be listening to. The error names the rest.
func (r *rollCall) call(ctx context.Context) error {
	r.eachLink(func(l *linkRoll) {
		announced := l.listener.Announced()
		l.silent = slices.DeleteFunc(l.silent, func(name string) bool { return slices.Contains(announced.Protocols, name) })
		if slices.ContainsFunc(l.neighbours, func(n neighbour) bool { return n.fault() != "" }) {
			lookFor(ctx, l.Port, neighboursOn(l.Port, announced), l.neighbours)
		}
	})
	if err := countRoutes(r.routes, r.devices()); err != nil {
		return err
	}
	if missing := r.missing(); len(missing) > 0 {
		return fmt.Errorf("missing: %s", strings.Join(missing, "; "))
	}
	return nil
}

func (r *rollCall) missing() (missing []string) {
	for _, l := range r.links {
		for _, n := range l.neighbours {
			if fault := n.fault(); fault != "" {
				missing = append(missing, fmt.Sprintf("%s on %s (%s)", n.addr, l.Port, fault))
			}
		}
		for _, protocol := range l.silent {
			missing = append(missing, fmt.Sprintf("%s on %s (its daemon ran on %s; have its config name %[2]s or the interface %[4]s)", protocol, l.Port, l.Device, l.Interface))
		}
	}
	for _, s := range r.routes {
		if !s.enough() {
			missing = append(missing, s.String())
		}
	}
	return missing
}

// quorum reports whether every daemon is back, and on every link more than half of the neighbours.
// Weak radio links come and go, so on a router with many neighbours some will always be absent.
func (r *rollCall) quorum() bool {
	for _, l := range r.links {
		back := 0
		for _, n := range l.neighbours {
			if n.fault() == "" {
				back++
			}
		}
		if len(l.silent) > 0 || len(l.neighbours) > 0 && 2*back <= len(l.neighbours) {
			return false
		}
	}
	return !slices.ContainsFunc(r.routes, func(s routeSet) bool { return !s.enough() })
}
