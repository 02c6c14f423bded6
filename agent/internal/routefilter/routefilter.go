// Package routefilter keeps the routing daemon's route changes from ovs-vswitchd.
//
// That daemon keeps a copy of the kernel's routes, and after any change it reads them all again, in the
// thread that answers OpenFlow. No option turns that off. It uses the copy only for tunnel ports and sFlow.
// While it has neither, a socket filter on its netlink socket for routes drops the news. Links and addresses
// come by other sockets, and a change of either still has it read the routes.
package routefilter

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"o2o/ovs"
)

// lookEvery paces the look for a new daemon, and for a use of its routes.
const lookEvery = time.Second

// A Keeper keeps the filter in place. The zero value is ready.
type Keeper struct {
	problem atomic.Pointer[string]
}

// Problem says why the daemon hears of route changes, or is empty.
func (k *Keeper) Problem() string {
	if p := k.problem.Load(); p != nil {
		return *p
	}
	return ""
}

// Run follows the bridge's daemon through its restarts until ctx ends, and then takes the filter off.
func (k *Keeper) Run(ctx context.Context, b ovs.Bridge) {
	for ctx.Err() == nil {
		if d, err := findDaemon(b); err == nil {
			k.keep(ctx, b, d)
			d.close()
		} else if !errors.Is(err, errNoDaemon) {
			k.problem.Store(new(err.Error()))
			pause(ctx, time.Minute)
		}
		pause(ctx, lookEvery/4)
	}
}

// keep returns when ctx or the daemon ends.
func (k *Keeper) keep(ctx context.Context, b ovs.Bridge, d *daemon) {
	db := database{runDir: b.RunDir}
	defer db.close()
	for ; ctx.Err() == nil && d.alive(); pause(ctx, lookEvery) {
		use, err := db.useOfRoutes(ctx)
		if err != nil { // the daemon goes on with the ports that it has
			continue
		}
		if err := d.filter(use == ""); err != nil {
			use = err.Error()
		}
		k.problem.Store(&use)
	}
	_ = d.filter(false) // nobody would take it off for a tunnel
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
