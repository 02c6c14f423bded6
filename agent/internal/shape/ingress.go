package shape

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// maxSeen bounds the memory on a router whose tunnels come and go.
const maxSeen = 256

// SQMDevice names the device through which SQM shapes what another one receives.
func SQMDevice(name string) string {
	const prefix = "ifb4"
	return prefix + name[max(0, len(prefix)+len(name)-(unix.IFNAMSIZ-1)):]
}

// Ingress remembers which devices have had an ingress qdisc. Open vSwitch deletes that from its ports
// whenever it starts or a link changes, whatever their QoS type. Its zero value is ready.
type Ingress struct {
	mu   sync.Mutex
	seen []int
}

// Seen returns the devices' indexes.
func (in *Ingress) Seen() []int {
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clone(in.seen)
}

// Watch notes the qdiscs that are there, and goes on in the background until ctx ends.
func (in *Ingress) Watch(ctx context.Context) {
	events, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_TC)
	if err != nil {
		return // and neither could the agent read any route
	}
	context.AfterFunc(ctx, events.Close)
	_ = dumpQdiscs(in.note) // it fails on a kernel that has none
	go func() {
		for ctx.Err() == nil {
			messages, _, err := events.Receive()
			if err != nil {
				time.Sleep(checkEvery)
			}
			for _, m := range messages {
				if m.Header.Type == unix.RTM_NEWQDISC || m.Header.Type == unix.RTM_DELQDISC {
					in.note(parseQdisc(m.Data))
				}
			}
		}
	}()
}

func (in *Ingress) note(q qdisc) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if q.Parent == netlink.HANDLE_INGRESS && q.kind == "ingress" && !slices.Contains(in.seen, int(q.Ifindex)) {
		in.seen = append(in.seen[max(0, len(in.seen)+1-maxSeen):], int(q.Ifindex))
	}
}
