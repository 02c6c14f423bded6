package setup

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"o2o/internal/safefile"
	"o2o/openwrt/router"
	"o2o/openwrt/uci"
)

// The record of a conversion is on flash before anything else is touched. Its name is its state, so
// that one rename changes it, and the o2o-rollback init script can test for it.
const (
	stateDir = "etc/o2o"
	// pendingFile means: unless a setup is running, this conversion is to be reverted.
	pendingFile = stateDir + "/pending.json"
	doneFile    = stateDir + "/setup.json"
	// failureFile tells an operator who was cut off why the router went back.
	failureFile = stateDir + "/rolled-back"
	lockFile    = "var/lock/o2o-setup.lock"
)

// editedFiles are in the order of writing. The first agentFiles of them do not affect forwarding.
var editedFiles = []string{"openvswitch", "o2o", "firewall", "wireless", "network"}

const agentFiles = 2

// record is what it takes to go back. A later version of o2o must be able to read it.
type record struct {
	Links []link `json:"links"`
	// EnabledOVS is the section of /etc/config/openvswitch that was disabled, if any.
	EnabledOVS string `json:"enabled_ovs,omitempty"`
	// Autostarted are the init scripts that did not run at boot.
	Autostarted []string `json:"autostarted,omitempty"`
	// Bridge is empty until the agent may have created it.
	Bridge    string `json:"bridge,omitempty"`
	OVSRunDir string `json:"ovs_rundir"`
	// EarlierBridges were in the switch's database before. Any other is a reason to leave the switch on.
	EarlierBridges []string `json:"earlier_bridges,omitempty"`
	// Sysctls has, by path, the settings of the radios that the agent changes on the userspace datapath.
	Sysctls map[string]string `json:"sysctls,omitempty"`
	// DaemonFiles are the config files of other routing daemons. None of them named a port before.
	DaemonFiles []string `json:"daemon_files,omitempty"`
}

// revert returns the changes that take the files back. Open vSwitch stays on if others use it by now.
func (r record) revert(cfg router.Config, keepOVS bool) []uci.Change {
	var changes []uci.Change
	for _, l := range r.Links {
		changes = append(changes, l.revert(cfg)...)
	}
	for _, agent := range cfg.O2O.OfType("agent") {
		if agent.Bool("enabled", true) {
			changes = append(changes, set("o2o", agent.Ref(), "enabled", "0"))
		}
	}
	if s, ok := cfg.OVS.Find(r.EnabledOVS); ok && !keepOVS && !s.Bool("disabled", false) {
		changes = append(changes, set("openvswitch", s.Ref(), "disabled", "1"))
	}
	return changes
}

func (s Setup) path(name string) string { return filepath.Join(s.Root, name) }

func (s Setup) exists(name string) bool {
	_, err := os.Stat(s.path(name))
	return err == nil
}

func (s Setup) readRecord(name string) (record, error) {
	var r record
	data, err := os.ReadFile(s.path(name))
	if err != nil {
		return r, err
	}
	if err := json.Unmarshal(data, &r); err != nil {
		return r, fmt.Errorf("%s is damaged: %w", s.path(name), err)
	}
	return r, nil
}

func (s Setup) writePending(r record) error {
	data, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(s.path(stateDir), 0o755); err != nil {
		return err
	}
	return errors.Join(s.installFallback(r), writeFile(s.path(pendingFile), data), safefile.SyncFolder(s.path("etc")))
}

func (s Setup) rename(from, to string) error {
	if err := os.Rename(s.path(from), s.path(to)); err != nil {
		return err
	}
	return safefile.SyncFolder(s.path(stateDir))
}

// edited returns the text of a UCI file with the changes made.
func (s Setup) edited(name string, changes []uci.Change) ([]byte, error) {
	data, err := os.ReadFile(router.ConfigPath(s.Root, name))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return uci.Edit(name, data, changes)
}

// edit makes the changes to the named UCI files. A file that fails does not hold up the others.
func (s Setup) edit(names []string, changes []uci.Change) error {
	var errs []error
	for _, name := range names {
		if !slices.ContainsFunc(changes, func(c uci.Change) bool { return c.File == name }) {
			continue
		}
		data, err := s.edited(name, changes)
		if err == nil {
			err = writeFile(router.ConfigPath(s.Root, name), data)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// moveDaemons has the other routing daemons' files name the ports in place of the devices, or the reverse.
func (s Setup) moveDaemons(r record, toPorts bool) error {
	cfg, _ := router.Load(s.Root) // a fault in a UCI file does not matter here
	var errs []error
	for _, path := range r.DaemonFiles {
		text := cfg.Daemons[path]
		for _, l := range r.Links {
			if !toPorts {
				text = router.Rename(text, l.Port, l.Device)
			} else if slices.Contains(cfg.DaemonsNaming(l.Device), path) {
				text = router.Rename(text, l.Device, l.Port)
			}
		}
		if text != cfg.Daemons[path] {
			errs = append(errs, writeFile(s.path(path), []byte(text)))
		}
	}
	return errors.Join(errs...)
}

// writeFile replaces a file, or the one that it links to, and keeps its mode and owner.
func writeFile(path string, data []byte) error {
	target, _ := filepath.EvalSymlinks(path)
	path = cmp.Or(target, path)
	mode := fs.FileMode(0o600)
	var owner *syscall.Stat_t
	if old, err := os.Stat(path); err == nil {
		mode = old.Mode().Perm()
		owner, _ = old.Sys().(*syscall.Stat_t)
	}
	if err := safefile.Write(path, data, mode); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	if owner != nil { // FRR reads its files as a user of its own
		return os.Chown(path, int(owner.Uid), int(owner.Gid))
	}
	return nil
}

func (s Setup) openLock(name string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(s.path(name)), 0o755); err != nil {
		return nil, err
	}
	return os.OpenFile(s.path(name), os.O_CREATE|os.O_RDWR, 0o600)
}

// lock keeps other runs of setup out until the returned file is closed or the process dies.
func (s Setup) lock(ctx context.Context, patience time.Duration) (*os.File, error) {
	f, err := s.openLock(lockFile)
	if err != nil {
		return nil, err
	}
	for start := time.Now(); unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil; time.Sleep(pollInterval) {
		if time.Since(start) > patience || ctx.Err() != nil {
			f.Close()
			return nil, errors.New("another o2o setup is running; follow it with: logread -f -e o2o-setup")
		}
	}
	return f, nil
}
