package status

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"o2o/emergency"
)

var now = time.Unix(1_000_000, 0).UTC()

func sample() Status {
	return Status{
		Version: `1"\`, Mode: emergency.SDN, Since: now.Add(-3725 * time.Second), Reason: "controller 10.0.0.9:6653 answers",
		Controller:  Controller{Address: "10.0.0.9:6653", RoundTripMS: 2.54, TLS: true},
		Controllers: []Candidate{{Address: "10.0.0.8:6653", Problem: "has no route", HeldUntil: now.Add(4 * time.Second)}, {Address: "10.0.0.9:6653"}},
		Radios:      []Radio{{Device: "wlan0", Interface: "mesh0", Address: "10.0.0.1/16", State: RadioUp}},
		Neighbours: []Neighbour{
			{Address: "10.0.0.2", MAC: "02:00:00:00:00:02", Interface: "mesh0", State: "up", Steered: true},
			{Address: "10.0.0.3", Interface: "mesh0", State: "silent"},
		},
		TCAM: TCAM{Used: 3, Size: 2000}, SRAM: SRAM{Used: 12, Size: 20000}, ModeChanges: 1,
		Changes: []Change{{now.Add(-48 * time.Hour), emergency.Emergency, "started"}, {now.Add(-3725 * time.Second), emergency.SDN, "it answers"}},
		Repair: Repair{Enabled: true, Destinations: 8, WithAlternate: 6, Total: 1, Recent: []LinkRepair{
			{At: now.Add(-time.Minute), Neighbour: "10.0.0.3", Interface: "mesh0", Cause: "it stopped answering", Told: true, Outcome: Rerouted, Ended: now.Add(-58500 * time.Millisecond)},
		}},
		Warnings: []string{"Something is off. Mend it."},
	}
}

func text(t *testing.T, s Status) string {
	t.Helper()
	var b strings.Builder
	if err := s.WriteText(&b, now); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func TestText(t *testing.T) {
	const want = `Mode        sdn for 1h02m: controller 10.0.0.9:6653 answers
Controller  10.0.0.9:6653  round trip 2.5 ms, TLS
            10.0.0.8:6653  has no route; held off for 4s
Radios      wlan0  mesh0  10.0.0.1/16  up
Neighbours  10.0.0.3  no MAC             mesh0  silent
            10.0.0.2  02:00:00:00:00:02  mesh0  up, steered to
TCAM        3 of 2000 controller rules
SRAM        12 of 20000 emergency rules
Repair      6 of 8 destinations have an alternate (75%)
            1m00s ago  10.0.0.3 on mesh0  it stopped answering; told olsrd; rerouted after 1.5s
Changes     1h02m ago  sdn  it answers

Warning: Something is off. Mend it.
`
	s := sample()
	if got := text(t, s); got != want {
		t.Errorf("got\n%s", got)
	}
	for i := range 100 {
		s.Neighbours, s.Controllers = append(s.Neighbours, s.Neighbours[0]), append(s.Controllers, Candidate{Address: fmt.Sprint(i)})
		s.Changes, s.ModeChanges = append(s.Changes, s.Changes[0]), i
	}
	if got := text(t, s); strings.Count(got, "\n") > 23 {
		t.Errorf("more than one screen:\n%s", got)
	}
}

func TestTextOfMeasurementsAndQueues(t *testing.T) {
	s := sample()
	s.System = System{CPUPercent: 3, MemoryPercent: 41, BatteryPercent: new(0)}
	s.Queues = []Queue{{DSCP: 0, Rank: 1, Weight: 1}, {DSCP: 35, Weight: 2}, {DSCP: 39, Weight: 1}}
	s.Radios[0].Rate, s.Radios[0].Shaped, s.Radios[0].RxRate, s.Radios[0].TxRate = 4_000_000, true, 12_345, 3_876_543
	s.Neighbours[0].SignalDBm, s.Neighbours[0].Weak, s.Neighbours[0].BitRate = -83, true, 6_500_000
	for _, want := range []string{
		"up, shaped to 4mbit; in 12kbit, out 3.9mbit\n", "DSCP 35 (weight 2), 39; then 0\n", "-83 dBm (weak), 6.5mbit\n", "CPU 3%, memory 41%, battery 0%\n",
	} {
		if got := text(t, s); !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
	}
}

func TestTextOfExit(t *testing.T) {
	gateway := netip.MustParseAddr("10.0.0.4")
	for want, exit := range map[string]Exit{
		"via 10.0.0.4; any gateway":                             {NextHop: gateway, Choice: ChoiceAny},
		"uplink wan is not tracked":                             {Devices: []string{"wan"}, Choice: ChoiceAny},
		"uplink is down":                                        {Uplink: UplinkDown, Choice: ChoiceAny},
		"only the gateways 10.0.0.4, because of option gateway": {Choice: ChoiceListed, Gateways: []netip.Addr{gateway}, ChosenBy: "option gateway"},
		"only where the routes lead, because of SmartGateway":   {Choice: ChoiceRouted, ChosenBy: "SmartGateway"},
	} {
		if got := text(t, Status{Exit: exit}); !strings.Contains(got, "\nInternet    "+want+"\n") {
			t.Errorf("no %q in\n%s", want, got)
		}
	}
}

func TestMetrics(t *testing.T) {
	for s, lines := range map[*Status][]string{
		nil: {"o2o_up 0"},
		new(sample()): {
			"o2o_up 1", "o2o_sdn 1", `o2o_info{version="1\"\\"} 1`, `o2o_rules{table="sram"} 12`, "# TYPE o2o_mode_changes_total counter",
			`o2o_neighbour_up{address="10.0.0.3",interface="mesh0"} 0`, `o2o_controller_round_trip_seconds{controller="10.0.0.9:6653"} 0.00254`,
		},
	} {
		var b strings.Builder
		if err := WriteMetrics(&b, s); err != nil {
			t.Fatal(err)
		}
		for _, line := range lines {
			if !strings.Contains(b.String(), "\n"+line+"\n") {
				t.Errorf("no %q in\n%s", line, &b)
			}
		}
	}
}

func TestSocket(t *testing.T) {
	path := filepath.Join(t.TempDir(), "run", "o2o.sock")
	server, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		server.Serve(ctx, sample)
		close(done)
	}()
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v", info.Mode(), err)
	}
	if _, err := Listen(path); err == nil || !strings.Contains(err.Error(), "already running") {
		t.Errorf("a second agent: %v", err)
	}
	if got, err := Fetch(ctx, path); err != nil || !reflect.DeepEqual(got, sample()) {
		t.Errorf("got %+v, %v", got, err)
	}
	cancel()
	<-done
	if _, err := Fetch(t.Context(), path); err == nil || !strings.Contains(err.Error(), "not running") {
		t.Errorf("with no agent: %v", err)
	}
	if err := os.WriteFile(path, []byte("precious"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Listen(path); err == nil {
		t.Error("a file was replaced with the socket")
	}
}
