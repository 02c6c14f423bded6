package setup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"o2o/agent/config"
	"o2o/internal/netfilter"
	"o2o/internal/safefile"
	"o2o/openwrt/router"
	"o2o/openwrt/uci"
	"o2o/ovs"
)

// Undo makes a converted router a plain one again, and keeps unrelated edits made since.
// On a plain router it does nothing.
func (s Setup) Undo(ctx context.Context) error {
	lock, err := s.lock(ctx, lockPatience)
	if err != nil {
		return err
	}
	defer lock.Close()
	if s.exists(doneFile) {
		if err := s.beginUndo(ctx); err != nil {
			return err
		}
	}
	switch r, err := s.readRecord(pendingFile); {
	case errors.Is(err, fs.ErrNotExist):
		s.Say("Nothing to undo: setup has not converted this router.")
	case err != nil:
		return err
	default:
		if err := s.restore(ctx, r, false); err != nil {
			return err
		}
	}
	os.Remove(s.path(failureFile))
	os.Remove(s.path(stateDir)) // unless it holds something else
	return nil
}

// beginUndo checks that going back is safe, and makes sure that it is finished whatever happens to this process.
func (s Setup) beginUndo(ctx context.Context) error {
	r, err := s.readRecord(doneFile)
	if err != nil {
		return err
	}
	if err := errors.Join(s.checkUncommitted(), s.checkReadable()); err != nil {
		return err
	}
	cfg, _ := router.Load(s.Root) // the files that matter were just checked
	for _, radio := range cfg.O2O.OfType("radio") {
		port := radio.Get("interface")
		if on := cfg.InterfacesOn(port); port != "" && len(on) > 0 && !slices.ContainsFunc(r.Links, func(l link) bool { return l.Port == port }) {
			return fmt.Errorf("the interface %q was put on the internal port %q by hand and would lose its device; move it back to %q first", on[0], port, radio.Get("device"))
		}
	}
	if err := s.rename(doneFile, pendingFile); err != nil {
		return err
	}
	if err := s.startGuard(ctx, guardStart); err != nil {
		s.sayf("Warning: %v", err)
	}
	return nil
}

// checkReadable fails if netifd would reject its files. Faults in other files do not stand in the way of going back.
func (s Setup) checkReadable() error {
	for _, name := range []string{"network", "wireless"} {
		if _, err := uci.Load(router.ConfigPath(s.Root, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func (s Setup) rollBack(ctx context.Context, r record, reason string, booting bool) error {
	s.sayf("Rolling back: %s", reason)
	if !s.exists(failureFile) {
		if err := writeFile(s.path(failureFile), []byte(reason+"\n")); err != nil {
			s.sayf("Warning: %v", err)
		}
	}
	return s.restore(ctx, r, booting)
}

// restore can be repeated, and does not stop at a step that fails: each brings the router closer to
// the mesh. The record stays pending until all have worked, so that the next boot tries again.
func (s Setup) restore(ctx context.Context, r record, booting bool) error {
	ctx = context.WithoutCancel(ctx)
	var errs []error
	try := func(err error) { errs = append(errs, err) }

	// There may be nothing to stop, which the script calls a failure.
	_ = router.Service(ctx, s.Root, "o2o", "stop")
	// The bridge goes before the files change: while it exists, it must come up at boot to be removed.
	keepOVS := false
	if r.Bridge != "" {
		try(s.removeBridges(ctx, r, booting))
		try(r.removeTaps())
		left, _ := r.vsctl(ctx, "list-br")
		keepOVS = slices.ContainsFunc(left, func(name string) bool { return !slices.Contains(r.EarlierBridges, name) })
	}

	try(s.checkReadable())
	cfg, _ := router.Load(s.Root)
	try(s.edit(editedFiles, r.revert(cfg, keepOVS)))
	try(s.moveDaemons(r, false))
	for _, name := range r.Autostarted {
		if s.exists("etc/init.d/"+name) && (name != "openvswitch" || !keepOVS) {
			try(router.Service(ctx, s.Root, name, "disable"))
		}
	}
	if !booting {
		try(r.wakeRadios())
		try(netfilter.Remove(ctx))
		try(router.Service(ctx, s.Root, "network", "reload"))
		for _, l := range r.Links {
			if err := until(ctx, stepTimeout, "the address to return", func() error { return hasAddress(l.Device) }); err != nil {
				s.sayf("Warning: %v", err) // the radio may be switched off
			}
		}
		s.reloadUsers(ctx)
	}
	if r.EnabledOVS != "" && !keepOVS {
		_ = router.Service(ctx, s.Root, "openvswitch", "stop") // it may never have started
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("%w\nmend that, then run \"o2o setup --undo\" again", err)
	}
	if err := errors.Join(os.Remove(s.path(pendingFile)), safefile.SyncFolder(s.path(stateDir))); err != nil {
		return err
	}
	s.removeFallback()
	s.Say("This is a plain OLSR router again.")
	return nil
}

// vsctl returns the words that ovs-vsctl prints.
func (r record) vsctl(ctx context.Context, args ...string) ([]string, error) {
	out, err := ovs.Bridge{RunDir: r.OVSRunDir}.VSCtl(ctx, args...)
	if err != nil {
		return nil, err
	}
	return strings.Fields(out), nil
}

// agentQoS finds the record that the agent adds for its bridge. The database does not collect it by itself.
func (r record) agentQoS(ctx context.Context, bridge string) ([]string, error) {
	return r.vsctl(ctx, "--bare", "--columns=_uuid", "find", "QoS", "external_ids:o2o="+bridge)
}

// removeBridges frees the radios, and restarts Open vSwitch if that is what it takes.
func (s Setup) removeBridges(ctx context.Context, r record, booting bool) error {
	bridges := []string{r.Bridge}
	if agent, err := config.Load(router.ConfigPath(s.Root, "o2o")); err == nil && agent.Bridge != r.Bridge {
		bridges = append(bridges, agent.Bridge)
	}
	if router.SwitchAnswers(ctx, r.OVSRunDir) == nil && r.deleteBridges(ctx, bridges) == nil {
		return nil
	}
	if booting { // no datapath holds a radio yet, so the database is all there is to change
		if r.deleteBridges(ctx, bridges, "--no-wait") == nil {
			return nil
		}
		return s.setDatabaseAside(bridges)
	}
	var enableErr error
	if cfg, _ := router.Load(s.Root); r.EnabledOVS != "" && !cfg.OVSEnabled() { // by an earlier try
		enableErr = s.edit(editedFiles, []uci.Change{set("openvswitch", r.EnabledOVS, "disabled", "0")})
	}
	restartErr := router.Service(ctx, s.Root, "openvswitch", "restart")
	err := r.deleteBridges(ctx, bridges)
	if err == nil {
		return nil
	}
	// The kernel's datapath outlives its daemon, and would go on swallowing the radios' frames.
	for _, l := range r.Links {
		_, _ = router.Run(ctx, "ovs-dpctl", "del-if", "ovs-system", l.Device) // fails if it has let go already
	}
	return fmt.Errorf("cannot remove the bridge %s, even after a restart of Open vSwitch: %w", r.Bridge, errors.Join(err, enableErr, restartErr))
}

// setDatabaseAside keeps a switch that cannot be asked now from taking the radios when it starts some day.
func (s Setup) setDatabaseAside(bridges []string) error {
	const database = "etc/openvswitch/conf.db"
	data, _ := os.ReadFile(s.path(database)) // Open vSwitch could not read it either
	if !slices.ContainsFunc(bridges, func(name string) bool { return bytes.Contains(data, []byte(`"`+name+`"`)) }) {
		return nil
	}
	s.sayf("Warning: Open vSwitch does not run, so its database is now /%s.with-o2o.", database)
	return os.Rename(s.path(database), s.path(database+".with-o2o"))
}

func (r record) deleteBridges(ctx context.Context, bridges []string, options ...string) error {
	for _, bridge := range bridges {
		if _, err := r.vsctl(ctx, append(options, "--if-exists", "del-br", bridge)...); err != nil {
			return err
		}
		// In a transaction of its own: the ports refer to it until theirs has ended.
		records, err := r.agentQoS(ctx, bridge)
		if len(records) > 0 {
			_, err = r.vsctl(ctx, slices.Concat(options, []string{"destroy", "QoS"}, records)...)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
