// Package lab builds a mesh of network namespaces on one machine: hybrid routers with their own
// Open vSwitch and agent, legacy routers, and hosts, joined by a medium that can lose and limit frames.
//
// A lab only starts inside a sandbox (package sandbox, or labtest in tests), so it leaves nothing behind.
package lab

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"o2o/lab/sandbox"
)

// Programs says where the binaries are that a lab runs.
type Programs struct {
	// Dir holds o2o and o2o-lab. It leads the PATH of every node.
	Dir string
	// Olsrd is a real olsrd. If set, it also takes the place of the speaker.
	Olsrd string
}

// Lab is a running topology.
type Lab struct {
	// Nodes are in the order of the topology.
	Nodes []*Node

	topology Topology
	programs Programs
	dir      string
	named    map[string]*Node
	medium   *medium
	tuns     []*os.File
	pingGap  time.Duration // the least time between two pings of a stream
}

// Start builds the topology and starts its daemons. It does not wait for them: see WaitReady.
func Start(t Topology, programs Programs) (*Lab, error) {
	t.Datapath = cmp.Or(t.Datapath, os.Getenv("O2O_LAB_DATAPATH"))
	t, err := t.resolve()
	if err != nil {
		return nil, err
	}
	radios, err := chooseMedium()
	if err != nil {
		return nil, err
	}
	if !sandbox.Inside() {
		return nil, errors.New("a lab starts only after sandbox.Enter, which keeps it off the host's network")
	}
	if t.Routing == Speaker && programs.Olsrd != "" {
		t.Routing = Olsrd
	}
	if err := errors.Join(t.CheckHost(), need("ip", "tc", "nft", "ethtool"), os.MkdirAll("/run/netns", 0o750)); err != nil {
		return nil, err
	}
	pingGap, err := time.ParseDuration(cmp.Or(os.Getenv("O2O_LAB_PING_GAP"), "0"))
	if err != nil {
		return nil, fmt.Errorf("O2O_LAB_PING_GAP: %w", err)
	}
	l := &Lab{topology: t, programs: programs, pingGap: pingGap, named: map[string]*Node{}}
	for i := 1; ; i++ {
		l.dir = fmt.Sprintf("/run/lab%d", i)
		if err := os.Mkdir(l.dir, 0o700); err == nil {
			break
		} else if !errors.Is(err, os.ErrExist) {
			return nil, err
		}
	}
	l.medium = &medium{ns: namespace{name: filepath.Base(l.dir)}, hwsim: radios, shaped: map[port]bool{}, heard: map[path]bool{}}
	for i, spec := range t.Nodes {
		n := newNode(l, i, spec)
		l.Nodes, l.named[n.Name] = append(l.Nodes, n), n
	}
	if err := l.build(); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func (l *Lab) build() error {
	if err := l.each((*Node).prepare); err != nil {
		return err
	}
	if err := l.buildMedium(); err != nil {
		return err
	}
	if err := l.shareAirtime(); err != nil {
		return err
	}
	if err := l.createDatabases(); err != nil {
		return err
	}
	if err := l.buildTunnels(); err != nil {
		return err
	}
	if err := l.each((*Node).wire); err != nil {
		return err
	}
	if err := errors.Join(l.medium.ns.waitCarriers(), l.each((*Node).waitCarriers)); err != nil {
		return err
	}
	return l.each((*Node).boot)
}

// each calls f for all nodes, several at a time: most of a node's start is waiting for a program.
func (l *Lab) each(f func(*Node) error) error {
	var g errgroup.Group
	g.SetLimit(4 * runtime.NumCPU())
	for _, n := range l.Nodes {
		g.Go(func() error { return f(n) })
	}
	return g.Wait()
}

// Close kills every process of the lab and removes its namespaces and files.
func (l *Lab) Close() error {
	for _, tun := range l.tuns {
		_ = tun.Close() // nothing is buffered
	}
	return errors.Join(l.each((*Node).close), l.medium.ns.remove(), os.RemoveAll(l.dir))
}

// Node returns the named node, or nil.
func (l *Lab) Node(name string) *Node { return l.named[name] }

// Lookup is Node for a name that a user gave.
func (l *Lab) Lookup(name string) (*Node, error) {
	if n := l.named[name]; n != nil {
		return n, nil
	}
	names := make([]string, len(l.Nodes))
	for i, n := range l.Nodes {
		names[i] = n.Name
	}
	return nil, fmt.Errorf("there is no node %q; the lab has %s", name, strings.Join(names, ", "))
}

// WaitReady waits until every agent answers and every router has routes to all that the topology's
// links lead to. It leaves out nodes with NoOVS, NoAgent or NoAddress, and what lies behind them.
func (l *Lab) WaitReady(timeout time.Duration) error {
	deadline := time.Now().Add(timeout)
	for _, n := range l.Nodes {
		if !n.isRouter() || n.manual() {
			continue
		}
		left := max(0, time.Until(deadline)).Round(time.Millisecond)
		var exited error
		err := Until(left, n.Name+" to be ready", func() error {
			if exited = l.exited(); exited == nil {
				return n.ready()
			}
			return nil // stop waiting
		})
		if err := cmp.Or(exited, err); err != nil {
			return err
		}
	}
	return nil
}

// exited reports a daemon that has ended, which no amount of waiting would cure.
func (l *Lab) exited() error {
	for _, n := range l.Nodes {
		for _, p := range []*Process{n.DB, n.Switch, n.Agent, n.Routing} {
			if p != nil && p.current() != nil && p.PID() == 0 {
				return cmp.Or(p.Wait(stopTimeout), fmt.Errorf("%s has ended", p))
			}
		}
	}
	return nil
}

// Logs returns the last lines of every process's log, for a report of a failure.
func (l *Lab) Logs(lines int) string { return l.LogsOf("", lines) }

// LogsOf is Logs for the programs whose names start with prefix.
func (l *Lab) LogsOf(prefix string, lines int) string {
	var b strings.Builder
	for _, n := range l.Nodes {
		for _, p := range n.allProcesses() {
			if log := p.Log(); log != "" && strings.HasPrefix(p.name, prefix) {
				fmt.Fprintf(&b, "--- %s\n%s\n", p, tail(log, lines))
			}
		}
	}
	return b.String()
}
