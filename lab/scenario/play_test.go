package scenario

import (
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
)

// playUntimed plays a story, and wants all its checks to hold but the timed ones, which depend on the speed of the machine.
// They are named by their last words.
func playUntimed(t *testing.T, play func(*trial) error, timed ...string) Report {
	t.Helper()
	var progress strings.Builder
	r := Scenario{play: play}.Run(lab.Programs{Dir: labtest.Binary("")}, &progress)
	if r.Error != "" || len(r.Checks) == 0 || slices.ContainsFunc(r.Checks, func(c Check) bool {
		return !c.OK && !slices.ContainsFunc(timed, func(name string) bool { return strings.HasSuffix(c.Name, name) })
	}) {
		t.Errorf("%s\n%s\n%s", r.Error, r, &progress) // the verdict first, as the logs in progress run to pages
	}
	return r
}

func TestPartition(t *testing.T) { playUntimed(t, partition, "after having the route") }

// A loop that lasts still fails this, as its pair is never connected.
func TestChaos(t *testing.T) {
	playUntimed(t, chaos(ChaosSeed, atOnce, terms{within: labtest.Patience, untracked: []lab.Kind{lab.Legacy}, purged: true}), "after a change")
}

// The error of a rate depends on when the polls fall between the bursts, so here it only has to be moderate.
func TestMonitoring(t *testing.T) {
	r := playUntimed(t, monitoring(8*time.Second, 4*burstPeriod), "mean rate", "reading")
	for _, c := range r.Checks {
		if strings.Contains(c.Name, "error") && c.Value > 30 { // a stream counted twice, or not at all, gives 100
			t.Errorf("%s is %.0f%%", c.Name, c.Value)
		}
	}
}

func TestCongestion(t *testing.T) {
	playUntimed(t, congestion(8*time.Second, 2*time.Second), "goodput", "over OLSR alone's", "times after", "gap of a flow", "sent again")
}

func TestPriorities(t *testing.T) {
	r := playUntimed(t, priorities, "for 250 ms", "after 1 s", "share of the link", "two high flows", "away from 2:1")
	for _, c := range r.Checks {
		if c.Unit == "%" && c.Max != nil && c.Value > 40 { // with no queues, the worst are over 60
			t.Errorf("%s is %.0f%%", c.Name, c.Value)
		}
	}
}

// Goodput over three seconds is timed. Each other harm has a check of its own.
func TestNeverWorse(t *testing.T) {
	playUntimed(t, neverWorseFrom(1, NeverWorseMeshes), "no fair share", "in which o2o is worse")
}

func TestMulticast(t *testing.T) { playUntimed(t, multicast) }

func TestBattery(t *testing.T) { playUntimed(t, battery, "leaves the relay", "it returns") }

func TestQuarantine(t *testing.T) { playUntimed(t, quarantine, "traffic follows") }

func TestPolicyPaths(t *testing.T) { playUntimed(t, policyPaths, "longest gap") }
