package controller

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/store"
)

const maxQuarantined, maxReason = 100, 200

// A quarantineService takes the orders about quarantine. Each is on the disk before it takes effect.
type quarantineService struct {
	c    *Controller
	file store.File[[]api.Quarantine]

	mu    sync.Mutex
	nodes []api.Quarantine
}

func (c *Controller) addWarden() (err error) {
	w := &quarantineService{c: c, file: store.File[[]api.Quarantine]{Path: c.dataFile("quarantine.json")}}
	w.nodes, err = w.file.Load()
	w.nodes = slices.DeleteFunc(w.nodes, func(q api.Quarantine) bool { return !q.Node.Is4() })
	c.island.Quarantine.Set(w.nodes)
	c.routes = append(c.routes, api.WardenRoutes(w)...)
	return err
}

func (w *quarantineService) Quarantined(ctx context.Context) ([]api.Quarantine, error) {
	return call(ctx, w.c, w.c.island.Quarantine.List)
}

// find returns all the addresses of the node that has addr, and its place in the list or -1.
func (w *quarantineService) find(ctx context.Context, addr netip.Addr) ([]netip.Addr, int, error) {
	addrs, err := call(ctx, w.c, func() []netip.Addr {
		if v := w.c.island.Engine.View(); v.Node(addr) != mesh.None {
			return v.Addrs(v.Node(addr))
		}
		return nil
	})
	return addrs, slices.IndexFunc(w.nodes, func(q api.Quarantine) bool { return q.Node == addr || slices.Contains(addrs, q.Node) }), err
}

func (w *quarantineService) Quarantine(ctx context.Context, order api.Quarantine) (none api.Quarantine, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	addrs, i, err := w.find(ctx, order.Node)
	switch {
	case err != nil:
		return none, err
	case !order.Node.Is4():
		return none, api.Refuse(http.StatusBadRequest, "node must be an IPv4 address of the router")
	case len(order.Reason) > maxReason || strings.ContainsFunc(order.Reason, func(r rune) bool { return !unicode.IsGraphic(r) }):
		return none, api.Refuse(http.StatusBadRequest, "the reason must be one line of at most %d bytes", maxReason)
	case i < 0 && addrs == nil:
		return none, api.Refuse(http.StatusNotFound, "no router in the topology has the address %s", order.Node)
	case i < 0 && len(w.nodes) >= maxQuarantined:
		return none, api.Refuse(http.StatusConflict, "%d nodes are in quarantine, which is the limit", maxQuarantined)
	}
	nodes := slices.Clone(w.nodes)
	if i < 0 {
		i, nodes = len(nodes), append(nodes, api.Quarantine{Node: addrs[0], Since: time.Now()})
	}
	nodes[i].Reason = order.Reason
	if err := w.set(nodes); err != nil {
		return none, err
	}
	w.c.log.WithField("router", nodes[i].Node).WithField("reason", order.Reason).Warn("router put in quarantine")
	return w.fenced(ctx, i)
}

// fenced returns a node once its connected neighbours have had the time to confirm their rules.
func (w *quarantineService) fenced(ctx context.Context, i int) (api.Quarantine, error) {
	const tries, pause = 5, 100 * time.Millisecond
	for try := 1; ; try++ {
		time.Sleep(pause)
		list, err := w.Quarantined(ctx)
		if err != nil {
			return api.Quarantine{}, err
		}
		if len(list[i].Unguarded) == 0 || try == tries {
			return list[i], nil
		}
	}
}

func (w *quarantineService) Release(ctx context.Context, addr netip.Addr) (none api.Quarantine, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, i, err := w.find(ctx, addr)
	if err != nil {
		return none, err
	} else if i < 0 {
		return none, api.Refuse(http.StatusNotFound, "%s is not in quarantine", addr)
	}
	released := w.nodes[i]
	if err := w.set(slices.Delete(slices.Clone(w.nodes), i, i+1)); err != nil {
		return none, err
	}
	w.c.log.WithField("router", released.Node).Info("router released from quarantine")
	return released, nil
}

func (w *quarantineService) set(nodes []api.Quarantine) error {
	if err := w.file.Save(nodes); err != nil {
		return err
	}
	w.nodes = nodes
	// What is saved must take effect, although the client may have gone.
	_, err := call(w.c.running, w.c, func() bool { w.c.island.Quarantine.Set(nodes); return true })
	return err
}
