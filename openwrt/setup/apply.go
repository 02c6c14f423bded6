package setup

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"o2o/agent/config"
	"o2o/agent/status"
	"o2o/openwrt/router"
)

const (
	pollInterval = 250 * time.Millisecond
	// stepTimeout is how long a daemon may take to start, or a radio to come up.
	stepTimeout = time.Minute
	// lockPatience covers the moment for which the guard of an earlier run holds the lock.
	lockPatience = 3 * time.Second
	// maxTimeout bounds how long a mistake can keep a router off the mesh.
	maxTimeout = time.Hour
	// minFreeFlash is room for the switch's database, and for writing the files back.
	minFreeFlash = 128 << 10
)

// Setup acts on one router.
type Setup struct {
	// Root is the router's file system: "/" except in tests.
	Root string
	// Say reports progress. It must not block.
	Say func(message string)
	// Patience is how long [Setup.Recover] waits for Open vSwitch, and for each internal port. Zero is a minute.
	Patience time.Duration
}

func (s Setup) sayf(format string, args ...any) { s.Say(fmt.Sprintf(format, args...)) }

// Describe changes nothing. It returns the conversion as uci commands, or the state of one that was made.
func (s Setup) Describe(ctx context.Context, wishes Wishes) (string, error) {
	if r, err := s.readRecord(doneFile); err == nil {
		var b strings.Builder
		for _, l := range r.Links {
			fmt.Fprintf(&b, "# Interface %s is converted: its address is on %s, in front of %s.\n", l.Interface, l.Port, l.Device)
		}
		return b.String() + "# Nothing to do. To go back: o2o setup --undo\n", nil
	}
	p, _, err := s.plan(ctx, wishes)
	if reason, unread := os.ReadFile(s.path(failureFile)); unread == nil {
		p.warnings = append(p.warnings, "The last conversion was rolled back: "+strings.TrimSpace(string(reason)))
	}
	if err != nil {
		return p.String(), err
	}
	return p.String() + "# Nothing was changed. Add --apply to make these changes, with a rollback if the mesh does not come back.\n", nil
}

// plan also returns the agent's config as it will be.
func (s Setup) plan(ctx context.Context, wishes Wishes) (plan, config.Config, error) {
	fail := func(err error) (plan, config.Config, error) { return plan{}, config.Config{}, err }
	switch {
	case s.exists(pendingFile):
		return fail(errors.New("a conversion or its rollback is under way; follow it with \"logread -e o2o-setup\", or end a stuck one with \"o2o setup --undo\""))
	case s.exists(doneFile):
		return fail(errors.New("this router is converted already; edit /etc/config/o2o to change settings, or start over with \"o2o setup --undo\""))
	}
	cfg, err := router.Load(s.Root)
	if err != nil {
		return fail(err)
	}
	if len(cfg.Network) == 0 {
		return fail(errors.New("there is no /etc/config/network; setup only works on OpenWrt"))
	}
	now, err := readKernel(ctx, s.Root)
	if err != nil {
		return fail(err)
	}
	p, err := makePlan(cfg, now, wishes)
	if err != nil {
		return fail(err)
	}
	text, err := s.edited("o2o", p.changes)
	if err != nil {
		return fail(err)
	}
	agent, err := config.ParseDraft(text)
	if err != nil {
		return fail(fmt.Errorf("the agent's config would not be valid:\n%w", err))
	}
	if section, ok := cfg.OVSBridge(agent.Bridge); ok {
		return fail(fmt.Errorf("openvswitch.%s declares the bridge %s, which must be o2o's alone; remove that section or choose another option bridge", section.Ref(), agent.Bridge))
	}
	if agent.Datapath == "system" && !router.HasOVSModule(s.Root) {
		return fail(errors.New("the kernel has no openvswitch module; install kmod-openvswitch"))
	}
	return p, agent, nil
}

// Apply converts the router. It rolls back unless the OLSR neighbours return within timeout, or if ctx ends first.
// With alone set, a router that has no neighbours is converted too.
func (s Setup) Apply(ctx context.Context, wishes Wishes, timeout time.Duration, alone bool) error {
	if timeout < time.Second || timeout > maxTimeout {
		return fmt.Errorf("the timeout %s must be from 1s to %s", timeout, maxTimeout)
	}
	lock, err := s.lock(ctx, lockPatience)
	if err != nil {
		return err
	}
	defer lock.Close()
	p, agent, err := s.plan(ctx, wishes)
	if err != nil {
		return err
	}
	if err := errors.Join(s.checkUncommitted(), s.checkFlash()); err != nil {
		return err
	}
	cfg, _ := router.Load(s.Root) // the plan has just read it
	roll, err := takeRoll(ctx, p.Links, cfg.HelloWindow())
	if err != nil {
		return err
	}
	if roll.neighbours() == 0 && !alone {
		return errors.New("olsrd has no neighbours on these links, so a failure could not be noticed and rolled back; add --force to convert all the same")
	}
	s.Say(strings.TrimSuffix(p.String(), "\n"))

	p.OVSRunDir = agent.OVSRunDir
	p.Sysctls = radioSysctls(p.Links)
	for _, name := range []string{"openvswitch", "o2o"} {
		if !s.autostarts(ctx, name) {
			p.Autostarted = append(p.Autostarted, name)
		}
	}
	if err := s.writePending(p.record); err != nil {
		return err
	}
	os.Remove(s.path(failureFile))

	qdiscs := qdiscsOn(p.Links)
	err = s.convert(ctx, &p, agent, roll, timeout)
	if err == nil {
		err = s.rename(pendingFile, doneFile)
	}
	if err != nil {
		if rollbackErr := s.rollBack(ctx, p.record, err.Error(), false); rollbackErr != nil {
			return fmt.Errorf("%w\nthe rollback failed too: %w", err, rollbackErr)
		}
		return fmt.Errorf("rolled back: %w", err)
	}
	s.warnOfLostQdiscs(qdiscs, p.Links)
	s.Say("Done: this is a hybrid node. See \"o2o status\".")
	return nil
}

// convert makes the changes, with the guard standing by throughout.
func (s Setup) convert(ctx context.Context, p *plan, agent config.Config, roll *rollCall, timeout time.Duration) error {
	if err := s.startGuard(ctx, timeout); err != nil {
		return err
	}
	ctx, stop := s.watchGuard(ctx, timeout)
	defer stop()
	if err := s.startAgent(ctx, p, agent, min(timeout, stepTimeout)); err != nil {
		return err
	}
	return s.moveAddresses(ctx, *p, agent, roll, timeout)
}

// checkUncommitted refuses when uci holds changes that would hide ours, or go live with them.
func (s Setup) checkUncommitted() error {
	for _, name := range append([]string{"olsrd"}, editedFiles...) {
		if info, err := os.Stat(s.path("tmp/.uci/" + name)); err == nil && info.Size() > 0 {
			return fmt.Errorf("%s has uncommitted changes; run \"uci commit %[1]s\" or \"uci revert %[1]s\" first", name)
		}
		if override := filepath.Join("/var/run/uci", name); s.exists(override) {
			return fmt.Errorf("%s overrides /etc/config/%s, so changes there would have no effect", override, name)
		}
	}
	return nil
}

func (s Setup) checkFlash() error {
	var fs unix.Statfs_t
	if err := unix.Statfs(s.path("etc/config"), &fs); err != nil {
		return fmt.Errorf("measure the free flash: %w", err)
	}
	if free := fs.Bavail * uint64(fs.Bsize); free < minFreeFlash {
		return fmt.Errorf("only %d KiB of flash are free; a safe rollback needs %d", free>>10, minFreeFlash>>10)
	}
	return nil
}

func (s Setup) autostarts(ctx context.Context, name string) bool {
	return router.Service(ctx, s.Root, name, "enabled") == nil
}

// startAgent gets as far as the internal ports. The router forwards as before throughout.
func (s Setup) startAgent(ctx context.Context, p *plan, agent config.Config, timeout time.Duration) error {
	s.Say("Starting Open vSwitch and the agent.")
	if err := s.edit(editedFiles[:agentFiles], p.changes); err != nil {
		return err
	}
	for _, name := range p.Autostarted {
		if err := router.Service(ctx, s.Root, name, "enable"); err != nil {
			return err
		}
	}
	// The script's exit status is that of its last step, which says little.
	startErr := router.Service(ctx, s.Root, "openvswitch", "start")
	if err := until(ctx, timeout, "Open vSwitch", func() (err error) {
		p.EarlierBridges, err = p.vsctl(ctx, "list-br")
		return err
	}); err != nil {
		return errors.Join(err, startErr)
	}
	if slices.Contains(p.EarlierBridges, agent.Bridge) {
		ports, _ := p.vsctl(ctx, "list-ports", agent.Bridge)
		if marks, _ := p.agentQoS(ctx, agent.Bridge); len(ports) > 0 && len(marks) == 0 {
			return fmt.Errorf("the bridge %s exists and is not o2o's; remove it or choose another option bridge", agent.Bridge)
		}
	}
	p.Bridge = agent.Bridge
	if err := s.writePending(p.record); err != nil {
		return err
	}
	if err := router.Service(ctx, s.Root, "o2o", "start"); err != nil {
		return err
	}
	return until(ctx, timeout, "the agent to create its ports", func() error {
		for _, l := range p.Links {
			if _, err := net.InterfaceByName(l.Port); err != nil {
				return fmt.Errorf("%s does not exist; see \"logread -e o2o\"", l.Port)
			}
		}
		return nil
	})
}

func (s Setup) moveAddresses(ctx context.Context, p plan, agent config.Config, roll *rollCall, timeout time.Duration) error {
	s.sayf("Moving the addresses. A session over the mesh may stall or drop; setup carries on without it,\n"+
		"and rolls back unless the neighbours (%d) return within %s. Run \"o2o setup\" later to see the result.", roll.neighbours(), timeout)
	deadline := time.Now().Add(timeout)
	if err := errors.Join(s.edit(editedFiles[agentFiles:], p.changes), s.moveDaemons(p.record, true)); err != nil {
		return err
	}
	if err := router.Service(ctx, s.Root, "network", "reload"); err != nil {
		return err
	}
	for _, l := range p.Links {
		if err := until(ctx, time.Until(deadline), "the address to move", func() error { return hasAddress(l.Port) }); err != nil {
			return err
		}
	}
	defer roll.close()
	if err := roll.listen(func(l link) string { return l.Port }); err != nil {
		return err
	}
	s.reloadUsers(ctx)
	if err := until(ctx, time.Until(deadline), "the mesh", func() error { return roll.call(ctx) }); err != nil {
		if ctx.Err() != nil || !roll.quorum() {
			return err
		}
		s.sayf("Warning: most neighbours are back, but not all: %v", err)
	}
	return until(ctx, max(time.Until(deadline), lockPatience), "the agent to answer", func() error {
		_, err := status.Fetch(ctx, agent.Socket)
		return err
	})
}

// reloadUsers tells the services that resolve a logical interface to its device to look again.
// Their scripts also fail over trifles, such as a missing optional module, so that is only a warning.
func (s Setup) reloadUsers(ctx context.Context) {
	running := router.RunningServices(ctx)
	for _, name := range append([]string{"firewall", "olsrd"}, router.DaemonServices()...) {
		if name != "olsrd" && !running[name] && !s.autostarts(ctx, name) {
			continue // a reload would start a service that is meant to be off
		}
		if err := router.Service(ctx, s.Root, name, "reload"); err != nil {
			s.sayf("Warning: %v", err)
		}
	}
}

// until polls check until it passes.
func until(ctx context.Context, timeout time.Duration, what string, check func() error) error {
	for deadline := time.Now().Add(timeout); ctx.Err() == nil; time.Sleep(pollInterval) {
		err := check()
		if err == nil {
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("gave up waiting for %s: %w", what, err)
		}
	}
	if cause := context.Cause(ctx); !errors.Is(cause, context.Canceled) {
		return cause
	}
	return fmt.Errorf("interrupted while waiting for %s", what)
}
