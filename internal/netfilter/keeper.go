package netfilter

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// checkEvery is how soon a table is back after a restart of the firewall.
	checkEvery = 2 * time.Second
	// retryAfter spares a router whose nft refuses a table.
	retryAfter = time.Minute
	nftWithin  = 10 * time.Second
)

// State is what a Keeper has achieved.
type State struct {
	RepliesApart bool
	Warnings     []string
}

// A Keeper keeps the tables as wanted.
type Keeper struct {
	changed chan struct{}

	mu     sync.Mutex
	wanted Wanted
	told   bool
	state  State
}

// New returns a Keeper that touches nothing before the first Want.
func New() *Keeper { return &Keeper{changed: make(chan struct{}, 1)} }

// Want does not block.
func (k *Keeper) Want(w Wanted) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !k.told || !reflect.DeepEqual(w, k.wanted) {
		k.wanted, k.told = w, true
		select {
		case k.changed <- struct{}{}:
		default:
		}
	}
}

// State returns the outcome of the latest check.
func (k *Keeper) State() State {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state
}

// Run works until ctx ends, and leaves the tables in place.
func (k *Keeper) Run(ctx context.Context) {
	radios, replies := table{name: radiosTable}, table{name: repliesTable}
	var again <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-k.changed:
		case <-again:
		}
		k.mu.Lock()
		w := k.wanted
		k.mu.Unlock()
		if again = nil; w.radios()+w.replies() != "" {
			again = time.After(checkEvery)
		}
		present, nat := survey()
		if !nat { // and the table would switch connection tracking on
			w.Zone = 0
		}
		var state State
		if err := radios.keep(ctx, w.radios(), present); err != nil {
			state.Warnings = append(state.Warnings, fmt.Sprintf("The table %s cannot be set (%v). On the userspace datapath the kernel then loses fragments, "+
				"and calls destinations unreachable that only a controller knows. Install nftables.", radios.name, err))
		}
		err := replies.keep(ctx, w.replies(), present)
		if state.RepliesApart = err == nil && w.replies() != ""; err != nil {
			state.Warnings = append(state.Warnings, fmt.Sprintf("The table %s cannot be set (%v), so a UDP flow that moves to this gateway can stall. "+
				"Install nftables with its fib module, or set option conntrack_zone '0'.", replies.name, err))
		}
		k.mu.Lock()
		k.state = state
		k.mu.Unlock()
	}
}

// Remove deletes both tables.
func Remove(ctx context.Context) error {
	present, _ := survey()
	return errors.Join((&table{name: radiosTable}).keep(ctx, "", present), (&table{name: repliesTable}).keep(ctx, "", present))
}

type table struct {
	name    string
	body    string // of the latest attempt
	err     error
	triedAt time.Time
}

// keep replaces the table in one transaction if it differs. An empty body removes it.
func (t *table) keep(ctx context.Context, body string, present map[string]bool) error {
	switch {
	case body == "" && !present[t.name]:
		t.body, t.err = "", nil
		return nil
	case body == t.body && t.err != nil && time.Since(t.triedAt) < retryAfter:
		return t.err
	case body == t.body && t.err == nil && body != "" && present[t.name]:
		return nil
	}
	script := fmt.Sprintf("add table ip %[1]s\ndelete table ip %[1]s\n", t.name)
	if body != "" {
		script += fmt.Sprintf("table ip %s {\n%s\n}\n", t.name, body)
	}
	t.body, t.err, t.triedAt = body, nft(ctx, script), time.Now()
	return t.err
}

func nft(ctx context.Context, script string) error {
	ctx, cancel := context.WithTimeout(ctx, nftWithin)
	defer cancel()
	cmd := exec.CommandContext(ctx, "nft", "-f", "-")
	cmd.Stdin = strings.NewReader(script)
	out, err := cmd.CombinedOutput()
	if line, _, _ := strings.Cut(string(out), "\n"); err != nil && line != "" {
		return fmt.Errorf("nft: %.200s", line)
	}
	return err
}

// survey returns the tables that have a chain, and whether anything can translate source addresses.
// It forks nothing. A kernel without nftables has no tables.
func survey() (present map[string]bool, nat bool) {
	present = map[string]bool{}
	legacy, _ := os.ReadFile("/proc/net/ip_tables_names")
	nat = slices.Contains(strings.Fields(string(legacy)), "nat")
	for range 3 { // a change interrupts a dump
		req := nl.NewNetlinkRequest(unix.NFNL_SUBSYS_NFTABLES<<8|unix.NFT_MSG_GETCHAIN, unix.NLM_F_DUMP)
		req.AddData(&nl.Nfgenmsg{})
		chains, err := req.Execute(unix.NETLINK_NETFILTER, 0)
		for _, chain := range chains {
			attributes := chain[min(len(chain), nl.SizeofNfgenmsg):]
			present[unix.ByteSliceToString(attribute(attributes, unix.NFTA_CHAIN_TABLE))] = true
			hook := attribute(attribute(attributes, unix.NFTA_CHAIN_HOOK), unix.NFTA_HOOK_HOOKNUM)
			if len(hook) == 4 && binary.BigEndian.Uint32(hook) == unix.NF_INET_POST_ROUTING {
				nat = nat || unix.ByteSliceToString(attribute(attributes, unix.NFTA_CHAIN_TYPE)) == "nat"
			}
		}
		if err == nil {
			break
		}
	}
	return present, nat
}

func attribute(b []byte, kind uint16) []byte {
	attributes, _ := nl.ParseRouteAttr(b)
	for _, a := range attributes {
		if a.Attr.Type&nl.NLA_TYPE_MASK == kind {
			return a.Value
		}
	}
	return nil
}
