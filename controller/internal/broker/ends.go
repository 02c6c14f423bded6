package broker

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"o2o/controller/internal/mesh"
	"o2o/request"
)

// ends is where a request's addresses are. None stands for the Internet, and for a lost receiver.
type ends struct {
	source    mesh.Node
	receivers []mesh.Node
	// lost is why one of several receivers cannot be found.
	lost error
}

func (e ends) outbound() bool { return len(e.receivers) == 1 && e.receivers[0] == mesh.None }

// checkOwner fails unless the source is the router's own.
func (b *Broker) checkOwner(by netip.Addr, s request.Spec) error {
	if !by.IsValid() {
		return nil
	}
	v := b.engine.View()
	owner, err := v.Owner(s.Source.Prefix)
	switch {
	case err != nil:
	case owner == mesh.None:
		err = fmt.Errorf("%s is outside the mesh", s.Source)
	case owner != v.Node(by):
		err = fmt.Errorf("%s belongs to %s", s.Source, v.ID(owner))
	default:
		return nil
	}
	return fmt.Errorf("router %s may ask only for traffic from its own addresses and networks: %w", by, err)
}

// allows reports whether a router may see and remove a request. What it made stays its own, or it could not clear up after a change of network.
func (b *Broker) allows(by netip.Addr, r Record) bool {
	return r.By == by || b.checkOwner(by, r.Spec) == nil
}

// locate finds a request's routers. It fails if no rule could do what is asked.
func (b *Broker) locate(s request.Spec) (e ends, err error) {
	v := b.engine.View()
	if v.Len() == 0 {
		return e, errors.New("the controller has no topology")
	}
	for _, n := range append([]request.Network{s.Source}, s.Receivers...) {
		if n.IsSingleIP() && b.cfg.IsController(n.Addr()) {
			return e, fmt.Errorf("%s is the controller's address, whose traffic bypasses the routers' rules", n)
		}
	}
	if e.source, err = v.Owner(s.Source.Prefix); err != nil {
		return e, err
	}
	several := len(s.Receivers) > 1
	for _, r := range s.Receivers {
		at, err := receiver(v, r, several)
		if err != nil && !several {
			return e, err
		}
		e.receivers, e.lost = append(e.receivers, at), cmp.Or(e.lost, err)
		if at != mesh.None && s.Source.IsSingleIP() && at == v.Node(s.Source.Addr()) && several {
			return e, fmt.Errorf("%s would drop a copy for %s that came from its own address; send from a host on its LAN", v.ID(at), r)
		}
	}
	return e, e.check(v, s)
}

func receiver(v *mesh.View, r request.Network, several bool) (mesh.Node, error) {
	if r.IsSingleIP() && v.Node(r.Addr()) != mesh.None {
		return mesh.None, fmt.Errorf("%s is a router's mesh address, and packets for those bypass all rules; name an address on its LAN", r)
	}
	at, err := v.Owner(r.Prefix)
	if err == nil && at == mesh.None && several {
		err = fmt.Errorf("no router announces %s, and each of several receivers must be inside the mesh", r)
	}
	return at, err
}

func (e ends) check(v *mesh.View, s request.Spec) error {
	switch first := e.receivers[0]; {
	case e.source == mesh.None && len(e.receivers) > 1:
		return fmt.Errorf("%s is outside the mesh, and a sender to several receivers must be inside", s.Source)
	case e.source == mesh.None && first == mesh.None:
		return errors.New("neither the source nor the receiver is inside the mesh")
	case e.source == first && len(e.receivers) > 1:
		return fmt.Errorf("what is sent to %s never leaves %s, so nothing could copy it; name first a receiver on another router", s.Receivers[0], v.ID(first))
	case e.source == first:
		return fmt.Errorf("the source and the receiver are both on %s, so this traffic does not cross the mesh", v.ID(first))
	case e.outbound() && v.IsGateway(e.source), e.source == mesh.None && v.IsGateway(first):
		return fmt.Errorf("%s has an uplink of its own, so this traffic does not cross the mesh", v.ID(max(e.source, first))) // the other is None
	case e.outbound() && (!s.Source.IsSingleIP() || !s.Receivers[0].IsSingleIP()):
		return errors.New("a request for the Internet needs one source address and one receiver's, since each pair has a gateway of its own")
	}
	return nil
}
