// Package revive watches Open vSwitch's daemons. It ends one that hangs, has a
// dead one started again, and says when the router must do without them.
// Nothing else on OpenWrt would, and without ovs-vswitchd the router is cut off.
package revive

import (
	"context"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"
)

const (
	// trustFor is how many looks an answer to the agent's own requests, which come each second, spares the switch a question.
	trustFor    = 5 * second / 4
	startWithin = time.Minute
)

// State says whether the router must forward without Open vSwitch.
type State struct {
	Plain bool
	// Cause is a clause, and Outlook one or more sentences. They mean nothing unless Plain is set.
	Cause, Outlook string
}

// A Watcher watches the daemons of one run directory.
type Watcher struct {
	log     logrus.FieldLogger
	program string
	wake    func()

	vswitchd, database *daemon
	trust              atomic.Int32 // looks
	state              atomic.Pointer[State]
	taps               atomic.Pointer[[]*os.File]
}

// New returns a Watcher that runs program to start whichever daemon is missing. If that is "",
// it starts and ends none. It calls wake, which must not block, when its State changes.
func New(log logrus.FieldLogger, runDir, bridge, program string, wake func()) *Watcher {
	w := &Watcher{log: log, program: program, wake: wake, vswitchd: newSwitch(runDir, bridge), database: newDatabase(runDir)}
	w.state.Store(&State{})
	return w
}

// Heard notes that the bridge has just answered.
func (w *Watcher) Heard() { w.trust.Store(int32(trustFor)) }

// State returns the outcome of the latest look.
func (w *Watcher) State() State { return *w.state.Load() }

// Run watches until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	j := newJudge(w.program != "")
	var starting atomic.Bool
	for tick := time.Tick(lookEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		vswitchd, database := w.look(ctx, j.plain)
		v := j.look(vswitchd, database, starting.Load())
		switch {
		case v.endSwitch:
			w.endSwitch(j.cause)
		case v.endDatabase:
			w.end(w.database, j.cause)
		case v.start:
			w.vswitchd.disown()
			w.database.disown()
			starting.Store(true)
			go func(cause string, again bool) {
				defer starting.Store(false)
				w.start(ctx, cause, again)
			}(j.cause, j.misses > 1)
		}
		if s := j.state(); s != w.State() {
			w.state.Store(&s)
			w.wake()
		}
	}
}

// look asks the database only while the switch may be waiting for it.
func (w *Watcher) look(ctx context.Context, plain bool) (vswitchd, database sighting) {
	switchPID, databasePID := w.vswitchd.pid, w.database.pid
	database = w.database.look(ctx, plain)
	if w.trust.Add(-1) < 0 || database.pid != databasePID {
		w.trust.Store(-1)
	}
	trusted := w.trust.Load() >= 0
	vswitchd = w.vswitchd.look(ctx, !trusted)
	switch {
	case trusted && vswitchd.pid == switchPID:
		vswitchd.answer = serving
	case trusted:
		w.trust.Store(-1)
	case vswitchd.answer == serving:
		w.Heard()
	}
	return vswitchd, database
}

func (w *Watcher) end(d *daemon, cause string) {
	w.log.Warnf("%s; ending it", cause)
	if err := d.end(); err != nil {
		w.log.WithError(err).Error("cannot end it")
	}
}

// start gives the program a session of its own and no pipe, since it leaves daemons behind.
// Repeats are logged as debugging: the status tells of them.
func (w *Watcher) start(ctx context.Context, cause string, again bool) {
	warn, fail := w.log.Warnf, w.log.Errorf
	if again {
		warn, fail = w.log.Debugf, w.log.Debugf
	}
	warn("%s; running %s", cause, w.program)
	ctx, cancel := context.WithTimeout(ctx, startWithin)
	defer cancel()
	cmd := exec.CommandContext(ctx, w.program)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Run(); err != nil {
		fail("%s failed: %v", w.program, err)
	}
}
