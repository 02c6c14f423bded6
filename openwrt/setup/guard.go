package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"o2o/agent/config"
	"o2o/openwrt/router"
)

const (
	// guardService reverts a conversion that was cut short, or that does not come up at boot.
	guardService = "o2o-rollback"
	// guardFile is locked for as long as a guard waits for setup.
	guardFile = "var/lock/o2o-guard.lock"
	// guardStart is how long a guard may take to start, and guardStarts how often one run starts it.
	guardStart, guardStarts = 20 * time.Second, 3
	// lateRadios is how long after boot a radio is waited for. A radar check can take ten minutes.
	lateRadios = 15 * time.Minute
)

// startGuard returns once the guard runs. The caller holds the lock, so no guard is amid a rollback.
func (s Setup) startGuard(ctx context.Context, timeout time.Duration) error {
	if err := router.Service(ctx, s.Root, guardService, "enable"); err != nil {
		return err
	}
	unix.Sync() // the link that makes it run at boot must be on flash before the changes are
	if err := router.Service(ctx, s.Root, guardService, "restart"); err != nil {
		return err
	}
	return until(ctx, min(timeout, guardStart), "the service "+guardService, s.guardRuns)
}

func (s Setup) guardRuns() error {
	if f, err := os.Open(s.path(guardFile)); err == nil {
		defer f.Close()
		if unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
			return nil
		}
	}
	return errors.New("it does not run, so nothing would roll back if setup were killed; see logread, and whether memory is short")
}

// watchGuard starts the guard again when it dies. The returned context ends if that does not help.
func (s Setup) watchGuard(ctx context.Context, timeout time.Duration) (watched context.Context, stop func()) {
	watched, cancel := context.WithCancelCause(ctx)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		for starts, tick := 1, time.Tick(pollInterval); ; {
			select {
			case <-watched.Done():
				return
			case <-tick:
			}
			err := s.guardRuns()
			if err != nil && starts < guardStarts {
				starts++
				s.sayf("Warning: the service %s has died; starting it again.", guardService)
				err = s.startGuard(watched, timeout)
			}
			if err != nil {
				cancel(fmt.Errorf("the service %s keeps dying: %w", guardService, err))
			}
		}
	}()
	return watched, func() { cancel(nil); <-ended }
}

// Recover is the guard. It waits for a running setup to end, and reverts what that left unfinished.
// It also reverts a finished conversion whose switch or internal ports do not come up.
// With booting set, the network has not been started yet.
func (s Setup) Recover(ctx context.Context, booting bool) error {
	if err := s.finishPending(ctx, booting); err != nil {
		return err
	}
	r, err := s.readRecord(doneFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	check := s.checkPorts
	if booting {
		check = s.checkSwitch
	}
	fault := check(ctx, r)
	if fault == nil || ctx.Err() != nil {
		return nil
	}
	lock, err := s.lock(ctx, math.MaxInt64)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := s.rename(doneFile, pendingFile); errors.Is(err, fs.ErrNotExist) {
		return nil // it was undone meanwhile
	} else if err != nil {
		s.sayf("Warning: %v", err)
	}
	return s.rollBack(ctx, r, "at boot, "+fault.Error(), booting)
}

func (s Setup) finishPending(ctx context.Context, booting bool) error {
	alive, err := s.openLock(guardFile)
	if err != nil {
		return err
	}
	defer alive.Close()
	if err := unix.Flock(int(alive.Fd()), unix.LOCK_SH); err != nil {
		return err
	}
	lock, err := s.lock(ctx, math.MaxInt64)
	if err != nil {
		return err
	}
	defer lock.Close()
	if r, err := s.readRecord(doneFile); err == nil {
		// An earlier version made this conversion, and may have written another script or none.
		if err := s.installFallback(r); err != nil {
			s.sayf("Warning: %v", err)
		}
	}
	r, err := s.readRecord(pendingFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	reason := "setup ended before it had finished"
	if booting {
		reason = "the router restarted before setup had finished"
	}
	return s.rollBack(ctx, r, reason, booting)
}

func (s Setup) patience() time.Duration { return cmp.Or(s.Patience, stepTimeout) }

// checkSwitch runs after the init script of Open vSwitch.
func (s Setup) checkSwitch(ctx context.Context, r record) error {
	agent, err := config.Load(router.ConfigPath(s.Root, "o2o"))
	if err == nil && agent.Datapath == "system" && !router.HasOVSModule(s.Root) {
		return errors.New("the kernel had no openvswitch module")
	}
	if !s.autostarts(ctx, "openvswitch") {
		return errors.New("the service openvswitch was missing or disabled")
	}
	return until(ctx, s.patience(), "Open vSwitch to start", func() error {
		return router.SwitchAnswers(ctx, cmp.Or(agent.OVSRunDir, r.OVSRunDir))
	})
}

// checkPorts fails if a radio is there for long without the internal port that has its address.
func (s Setup) checkPorts(ctx context.Context, r record) error {
	cfg, _ := router.Load(s.Root) // netifd, too, goes by what it can read
	exists := func(device string) bool {
		_, err := net.InterfaceByName(device)
		return err == nil
	}
	waiting := slices.DeleteFunc(slices.Clone(r.Links), func(l link) bool { return len(cfg.InterfacesOn(l.Port)) == 0 })
	since := map[string]time.Time{}
	for end := time.Now().Add(lateRadios); ctx.Err() == nil && time.Now().Before(end); time.Sleep(2 * pollInterval) {
		waiting = slices.DeleteFunc(waiting, func(l link) bool { return exists(l.Port) })
		if len(waiting) == 0 {
			break
		}
		for _, l := range waiting {
			switch first, seen := since[l.Port]; {
			case !exists(l.Device):
				delete(since, l.Port)
			case !seen:
				since[l.Port] = time.Now()
			case time.Since(first) > s.patience():
				return fmt.Errorf("neither Open vSwitch nor the agent created the port %s for %s", l.Port, l.Device)
			}
		}
	}
	return nil
}
