package setup

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"o2o/openwrt/router"
)

func TestQuorumNeedsEveryDaemonAndAMajorityOnEveryLink(t *testing.T) {
	all := signs{true, true, true}
	back, gone := neighbour{before: all, now: all}, neighbour{before: all}
	mute := neighbour{before: all, now: signs{listed: true, ping: true}}
	shy := neighbour{before: signs{listed: true}, now: signs{listed: true}}
	on := func(neighbours ...neighbour) linkRoll { return linkRoll{neighbours: neighbours} }
	routes := func(total int) []routeSet { return []routeSet{{total: total, absent: map[string]bool{"::/0": true}}} }
	for name, c := range map[string]struct {
		roll rollCall
		want bool
	}{
		"most are back":                     {rollCall{links: []linkRoll{on(back, back, gone), on(back), on()}}, true},
		"half are back":                     {rollCall{links: []linkRoll{on(back, gone)}}, false},
		"one link is empty":                 {rollCall{links: []linkRoll{on(back, back, back), on(gone)}}, false},
		"it answers only over another link": {rollCall{links: []linkRoll{on(back), on(mute)}}, false},
		"it never answered":                 {rollCall{links: []linkRoll{on(shy)}}, true},
		"a daemon is silent":                {rollCall{links: []linkRoll{{silent: []string{"Babel over IPv6"}}}}, false},
		"most routes are back":              {rollCall{routes: routes(3)}, true},
		"half of the routes are back":       {rollCall{routes: routes(2)}, false},
	} {
		if got := c.roll.quorum(); got != c.want || !got && len(c.roll.missing()) == 0 {
			t.Errorf("%s: got %v, and as missing %q", name, got, c.roll.missing())
		}
	}
}

// The script that runs without the package must rename as setup does.
func TestSedRenamesAsSetupDoes(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"eth1.7", "eth1.7", "eth1x7", "eth1", "0", ".", "-", "*", " ", " ", "\"", "'", ",", "%", "\n"}
	var b strings.Builder
	for range 5000 {
		b.WriteString(pieces[rng.IntN(len(pieces))])
	}
	text, path := b.String()+"\n", filepath.Join(t.TempDir(), "conf")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	must(t, exec.CommandContext(t.Context(), "sh", "-c", "busybox "+renameCommand("eth1.7", "mesh0")+" "+path).Run())
	got, err := os.ReadFile(path)
	must(t, err)
	want := router.Rename(text, "eth1.7", "mesh0")
	if string(got) != want || want == text || router.Rename(want, "mesh0", "eth1.7") != text {
		t.Errorf("sed gives\n%.300q\nand setup\n%.300q", got, want)
	}
}
