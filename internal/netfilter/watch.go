package netfilter

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// readPause bounds the work for a script that adds its rules one by one.
	readPause = time.Second
	// legacyEvery is the pace for iptables' legacy tables, whose changes the kernel does not announce.
	legacyEvery = 10 * time.Second
)

func ours(table string) bool { return table == radiosTable || table == repliesTable }

func legacyTables() []string {
	names, _ := os.ReadFile("/proc/net/ip_tables_names")
	return strings.Fields(string(names))
}

// ReadRuleset reads the firewall that is in force. It forks nothing if there is none.
func ReadRuleset(ctx context.Context) *Ruleset {
	r := &Ruleset{}
	if err := errors.Join(r.readNFT(ctx), r.readLegacy(ctx)); err != nil {
		r.unread = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	return r
}

func (r *Ruleset) readNFT(ctx context.Context) error {
	present, _ := survey()
	delete(present, radiosTable)
	delete(present, repliesTable)
	if len(present) == 0 {
		return nil
	}
	listing, err := list(ctx, "nft", "--json", "--terse", "list", "ruleset") // named sets can be huge
	if err != nil {
		return err
	}
	return r.addNFT(listing)
}

func (r *Ruleset) readLegacy(ctx context.Context) error {
	if len(legacyTables()) == 0 {
		return nil
	}
	listing, err := list(ctx, "iptables-legacy-save")
	if errors.Is(err, exec.ErrNotFound) {
		listing, err = list(ctx, "iptables-save")
	}
	r.addIPTables(string(listing))
	return err
}

func list(ctx context.Context, program string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, nftWithin)
	defer cancel()
	out, err := exec.CommandContext(ctx, program, args...).Output()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", program, err)
	}
	return out, nil
}

// A Watcher keeps a Ruleset current. Its zero value is ready.
type Watcher struct{ latest atomic.Pointer[Ruleset] }

// Ruleset returns nil until the firewall has been read, and a new pointer after each reading.
func (w *Watcher) Ruleset() *Ruleset { return w.latest.Load() }

// Run reads the firewall after each change until ctx ends, and then calls wake, which must not block.
func (w *Watcher) Run(ctx context.Context, wake func()) {
	changed := make(chan struct{}, 1)
	announced := subscribe(ctx, changed)
	for tick := time.Tick(legacyEvery); ; {
		r := ReadRuleset(ctx)
		w.latest.Store(r)
		wake()
		select {
		case <-ctx.Done():
		case <-time.After(readPause):
		}
		for due := false; !due; {
			select {
			case <-ctx.Done():
				return
			case <-changed:
				due = true
			case <-tick:
				due = !announced || r.unread != "" || len(legacyTables()) > 0
			}
		}
	}
}

// subscribe signals each change of a table, chain or rule. Sets may change all the time, and do not count.
func subscribe(ctx context.Context, changed chan<- struct{}) bool {
	events, err := nl.Subscribe(unix.NETLINK_NETFILTER, unix.NFNLGRP_NFTABLES)
	if err != nil {
		return false
	}
	context.AfterFunc(ctx, events.Close)
	go func() {
		for ctx.Err() == nil {
			messages, _, err := events.Receive()
			matters := err != nil // events were lost
			for _, m := range messages {
				matters = matters || m.Header.Type&0xff <= unix.NFT_MSG_DELRULE
			}
			if matters {
				select {
				case changed <- struct{}{}:
				default:
				}
			}
			if err != nil {
				time.Sleep(readPause)
			}
		}
	}()
	return true
}
