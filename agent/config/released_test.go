package config

import (
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
)

func TestReleasedFile(t *testing.T) {
	got, err := Load("../../testdata/4cf2f1e/agent.conf")
	want := defaults()
	want.Bridge, want.Datapath, want.OVSRunDir, want.Socket = "br-mesh", "netdev", "/run/ovs", "/run/o2o.sock"
	want.Controllers = []netip.AddrPort{netip.MustParseAddrPort("10.0.0.100:6653"), netip.MustParseAddrPort("10.0.0.101:6654")}
	want.ControlSubnets, want.Discover = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16")}, []netip.Prefix{netip.MustParsePrefix("10.0.255.0/28")}
	want.DiscoverPort, want.ByRoundTrip, want.Rescan, want.TLS = 6655, true, 90*time.Second, "/etc/o2o.pem"
	want.ProbeInterval, want.DeadAfter, want.Hold = 500*time.Millisecond, 2*time.Second, 250*time.Millisecond
	want.Lease, want.Grace, want.Battery, want.WeakSignal = 8*time.Second, 10*time.Minute, "/var/run/battery", -75
	want.TCAMSize, want.PacketInRate, want.KernelTransit, want.LogLevel = 500, 200, true, logrus.WarnLevel
	want.Radios = []Radio{{Device: "wlan0", Interface: "mesh0", Rate: 4_500_000, ReplaceQdisc: true}, {Device: "eth0.2", Interface: "mesh1"}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v, %v\nwant %+v", got, err, want)
	}
	if got, err := Load("../../testdata/4cf2f1e/router/after/etc/config/o2o"); err != nil || !got.Enabled || !reflect.DeepEqual(got.Controllers, want.Controllers) {
		t.Errorf("the file that setup wrote gives %+v, %v", got, err)
	}
}
