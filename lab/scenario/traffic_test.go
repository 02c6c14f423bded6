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
func playUntimed(t *testing.T, play func(*trial) error, timed ...string) {
	t.Helper()
	var progress strings.Builder
	r := Scenario{play: play}.Run(lab.Programs{Dir: labtest.Binary("")}, &progress)
	if r.Error != "" || len(r.Checks) == 0 || slices.ContainsFunc(r.Checks, func(c Check) bool {
		return !c.OK && !slices.ContainsFunc(timed, func(name string) bool { return strings.HasSuffix(c.Name, name) })
	}) {
		t.Errorf("%s\n%s\n%s", &progress, r, r.Error)
	}
}

func TestMonitoring(t *testing.T) {
	playUntimed(t, monitoring(7*time.Second, 3*burstPeriod), "reading")
}

func TestCongestion(t *testing.T) {
	playUntimed(t, congestion(8*time.Second, 2*time.Second), "goodput", "over OLSR alone's", "times after", "gap of a flow", "sent again")
}
