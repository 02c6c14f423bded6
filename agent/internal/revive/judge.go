package revive

import (
	"fmt"
	"time"
)

// Time is counted in looks, so that a machine or an agent that stood still blames no daemon for it.
const (
	lookEvery = 250 * time.Millisecond
	second    = int(time.Second / lookEvery)

	// A daemon must be dead at two looks: after a crash, Open vSwitch's own monitor gets the first turn.
	deadAfter = 2
	// A daemon that does not answer is hung once it has done no work for idleFor, or after busyFor whatever it does.
	idleFor, busyFor = 4 * second, 30 * second
	// A switch that has lost its database stands still until it dials again: after 1 s, but then after 2, 4 and 8.
	orphanFor = 3 * second / 2
	// plainAfter lets a restart by the operator pass.
	plainAfter = second

	// Starts that bring no switch up cost no packet. Their pauses double up to maxMissPause.
	maxMissPause = 30 * second
	// A switch that comes up and fails again costs seconds of traffic each time. Past freeRelapses the router
	// stays plain, for pauses that double between these. Each forgetAfter of good work forgets one relapse.
	freeRelapses                     = 5
	minRelapsePause, maxRelapsePause = 15 * second, 600 * second
	forgetAfter                      = 120 * second
)

// An answer is what a daemon has said since the last look.
type answer uint8

const (
	unasked answer = iota
	silent
	bridgeless // the switch runs, but not our bridge
	serving
)

// A sighting is one look at one daemon.
type sighting struct {
	pid     int  // 0 if it does not run
	killed  bool // it is gone and has left its pidfile, as one that was stopped on purpose does not
	answer  answer
	working bool // it has used a processor or is waiting for one, or for the disk
}

// A record is what the looks at one daemon add up to.
type record struct {
	pid          int
	dead         int // looks in a row
	silent, idle int
}

func (r *record) add(s sighting) {
	if s.pid != r.pid || s.answer != silent {
		r.silent, r.idle = 0, 0
	}
	r.pid = s.pid
	if r.dead++; s.pid != 0 {
		r.dead = 0
	}
	if s.pid != 0 && s.answer == silent {
		r.silent++
		r.idle++
	}
	if s.working {
		r.idle = 0
	}
}

func (r *record) hung() bool { return r.idle >= idleFor || r.silent >= busyFor }

// A verdict is what to do after a look.
type verdict struct {
	endSwitch, endDatabase, start bool
}

// A judge decides. It does no I/O.
type judge struct {
	mayStart bool // there is a program for that; without one, no daemon is ended either

	vswitchd, database record
	orphaned           int    // looks since the database went, while the switch has not answered
	owed               bool   // a daemon has failed, and not both are back. A start that fails leaves no pidfile.
	cause              string // of the latest failure
	absent             int    // looks for which nothing has run the bridge
	plain              bool

	sinceStart, misses, relapses int
	served                       int  // looks, toward forgetting a relapse
	servedSinceStart             bool // so the next start of the switch is a relapse
}

func newJudge(mayStart bool) *judge { return &judge{mayStart: mayStart, sinceStart: maxRelapsePause} }

func (j *judge) note(vswitchd, database sighting) {
	databaseWent := j.database.pid != 0 && database.pid != j.database.pid
	if vswitchd.pid != j.vswitchd.pid || vswitchd.answer != silent && !databaseWent {
		j.orphaned = 0
	} else if databaseWent || j.orphaned > 0 {
		j.orphaned++
	}
	j.vswitchd.add(vswitchd)
	j.database.add(database)
	j.sinceStart = min(j.sinceStart+1, maxRelapsePause)

	switch {
	case vswitchd.answer == serving:
		j.noteService(database.pid != 0)
	case vswitchd.pid == 0 || vswitchd.answer == bridgeless:
		j.absent++
		j.plain = j.plain || j.absent >= plainAfter
	}
	if !j.owed && vswitchd.killed && j.vswitchd.dead >= deadAfter {
		j.fail(switchDaemon + " has died")
	} else if !j.owed && database.killed && j.database.dead >= deadAfter {
		j.fail(databaseDaemon + " has died")
	}
}

// look takes one look at both daemons. starting says that the program still runs.
func (j *judge) look(vswitchd, database sighting, starting bool) (v verdict) {
	j.note(vswitchd, database)
	if !j.mayStart {
		return v
	}
	switch {
	case j.vswitchd.hung():
		v.endSwitch, j.plain = true, true
		j.fail(switchDaemon + " has hung")
	case j.orphaned >= orphanFor && (database.pid != 0 || j.owed):
		v.endSwitch, j.plain = true, true
		j.fail(switchDaemon + " has lost its database")
	case j.database.hung():
		v.endDatabase = true
		j.fail(databaseDaemon + " has hung")
	case j.owed && !starting && (vswitchd.pid == 0 || database.pid == 0) && j.wait() == 0:
		v.start = true
		j.noteStart()
	}
	return v
}

func (j *judge) fail(cause string) { j.owed, j.cause = true, cause }

func (j *judge) noteService(hasDatabase bool) {
	j.absent, j.plain, j.servedSinceStart = 0, false, true
	if hasDatabase {
		j.owed, j.cause, j.misses = false, "", 0
	}
	if j.served++; j.served >= forgetAfter {
		j.served, j.relapses = 0, max(0, j.relapses-1)
	}
}

func (j *judge) noteStart() {
	j.sinceStart = 0
	j.misses++
	if j.vswitchd.pid == 0 && j.servedSinceStart {
		j.servedSinceStart = false
		j.relapses++
	}
}

// wait returns the looks until the next start is due.
func (j *judge) wait() int {
	if j.resting() {
		return max(0, doubled(minRelapsePause, j.relapses-freeRelapses, maxRelapsePause)-j.vswitchd.dead)
	}
	return max(0, doubled(second, j.misses-1, maxMissPause)-j.sinceStart)
}

func (j *judge) resting() bool {
	return j.vswitchd.pid == 0 && j.servedSinceStart && j.relapses >= freeRelapses
}

func doubled(first, times, most int) int { return min(first<<min(max(times, 0), 16), most) }

// state says why the router is plain, and what comes next.
func (j *judge) state() State {
	s := State{Plain: j.plain, Cause: j.cause, Outlook: "Start Open vSwitch."}
	switch {
	case j.cause == "" && j.vswitchd.pid == 0:
		s.Cause = switchDaemon + " does not run"
	case j.cause == "":
		s.Cause, s.Outlook = switchDaemon+" does not run the bridge", "See its log."
	case !j.mayStart:
	case j.resting():
		s.Outlook = "It keeps failing, so the agent leaves it off for a while, ten minutes at most. See its log."
	case j.misses > 1:
		s.Outlook = fmt.Sprintf("It cannot be started; the agent tries again at least every %d s. See its log.", maxMissPause/second)
	default:
		s.Outlook = "The agent is starting it again."
	}
	return s
}
