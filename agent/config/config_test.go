package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
)

const oneRadio = "\nconfig radio\noption device wlan0\noption interface mesh0\n"

func parse(text string) (Config, error) { return Parse("f", []byte(text)) }

func TestLoadGivesDocumentedDefaults(t *testing.T) {
	path := filepath.Join(t.TempDir(), "o2o")
	if _, err := Load(path); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("missing file: %v", err)
	}
	if err := os.WriteFile(path, []byte("\ufeff"+strings.ReplaceAll(oneRadio, "\n", "\r\n")), 0o600); err != nil {
		t.Fatal(err)
	}
	want := Config{
		Enabled: true, Bridge: "br-o2o", Datapath: "system", OVSRunDir: "/var/run/openvswitch", Socket: "/var/run/o2o.sock",
		TCAMSize: 2000, ProbeInterval: time.Second, DeadAfter: 3 * time.Second, Hold: 500 * time.Millisecond,
		Lease: 5 * time.Second, Grace: 5 * time.Minute, PacketInRate: 500, LogLevel: logrus.InfoLevel,
		DiscoverPort: 6653, Rescan: 30 * time.Second, WeakSignal: -80, ConntrackZone: 698, Repair: true, Radios: []Radio{{Device: "wlan0", Interface: "mesh0"}},
	}
	if got, err := Load(path); err != nil || !got.Equal(want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestOptions(t *testing.T) {
	two := func(c *Config) {
		c.Controllers = []netip.AddrPort{netip.MustParseAddrPort("10.0.0.2:6653"), netip.MustParseAddrPort("10.0.0.1:1")}
	}
	for text, change := range map[string]func(*Config){
		"option enabled Off":                         func(c *Config) { c.Enabled = false },
		"list bridge ' br0 '":                        func(c *Config) { c.Bridge = "br0" },
		"option datapath netdev":                     func(c *Config) { c.Datapath = "netdev" },
		"option ovs_rundir '/a b/'":                  func(c *Config) { c.OVSRunDir = "/a b" },
		"option socket /s":                           func(c *Config) { c.Socket = "/s" },
		"option tcam_size 1":                         func(c *Config) { c.TCAMSize = 1 },
		"option probe_interval 0.1":                  func(c *Config) { c.ProbeInterval = 100 * time.Millisecond },
		"option dead_after 1m30s":                    func(c *Config) { c.DeadAfter = 90 * time.Second },
		"list control_subnet '10.0.0.0 255.255.0.0'": func(c *Config) { c.ControlSubnets = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16")} },

		"option hold 50ms":            func(c *Config) { c.Hold = 50 * time.Millisecond },
		"option lease 65535":          func(c *Config) { c.Lease = 65535 * time.Second },
		"option grace 0":              func(c *Config) { c.Grace = 0 },
		"option packet_in_rate 7":     func(c *Config) { c.PacketInRate = 7 },
		"option choose_by round_trip": func(c *Config) { c.ByRoundTrip = true },
		"option rescan 0":             func(c *Config) { c.Rescan = 0 },
		"option discover_port 1":      func(c *Config) { c.DiscoverPort = 1 },
		"option insecure_discovery 1": func(c *Config) { c.InsecureDiscovery = true },
		"option transit switch":       func(c *Config) { c.SwitchTransit = true },
		"option transit kernel":       func(c *Config) { c.KernelTransit = true },
		"option battery /tmp//level":  func(c *Config) { c.Battery = "/tmp/level" },
		"option gateway OLSR":         func(c *Config) { c.GatewayWord = GatewayOLSR },
		"list gateway 10.0.0.4":       func(c *Config) { c.Gateways = []netip.Addr{netip.MustParseAddr("10.0.0.4")} },
		"list track_ip 192.0.2.1":     func(c *Config) { c.TrackIPs = []netip.Addr{netip.MustParseAddr("192.0.2.1")} },
		"option conntrack_zone 0":     func(c *Config) { c.ConntrackZone = 0 },
		"option battery None":         func(c *Config) { c.Battery = "none" },
		"option weak_signal -70":      func(c *Config) { c.WeakSignal = -70 },
		"option log_level warning":    func(c *Config) { c.LogLevel = logrus.WarnLevel },

		"list discover 10.0.9.1/28\noption tls /k":                    func(c *Config) { c.Discover, c.TLS = []netip.Prefix{netip.MustParsePrefix("10.0.9.0/28")}, "/k" },
		"option tcam_size 5\noption tcam_size 6\noption tcam_size ''": func(c *Config) { c.TCAMSize = 6 },
		"list controller 10.0.0.2\nlist controller tcp:10.0.0.1:1":    two,
		"option controller 10.0.0.2\noption controller 10.0.0.1:1":    two,
		"option controller '10.0.0.2, 10.0.0.1:1 10.0.0.2:6653'":      two,
		"option control_subnet '10.1.2.3/16 10.9.9.9'": func(c *Config) {
			c.ControlSubnets = []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("10.9.9.9/32")}
		},
	} {
		plain, _ := parse(oneRadio)
		want := plain
		change(&want)
		if got, err := parse("config agent main\n" + text + oneRadio); err != nil || !got.Equal(want) || got.Equal(plain) {
			t.Errorf("%q: got %+v, %v", text, got, err)
		}
	}
}

func TestRadioOptions(t *testing.T) {
	want := Radio{Device: "wlan0", Interface: "mesh0", Rate: 1_500_000, ReplaceQdisc: true}
	if got, err := parse(oneRadio + "option rate '1.5 Mbit/s'\noption replace_qdisc 1"); err != nil || got.Radios[0] != want {
		t.Errorf("got %+v, %v", got.Radios, err)
	}
}

func repeat(format string, n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, format, i+1)
	}
	return b.String()
}

var errorCases = []struct{ text, want string }{
	{"option controler 10.0.0.1", `f:2: unknown option "controler" in agent section: did you mean "controller"?`},
	{"option colour red", "allowed are enabled, bridge,"},
	{"option device wlan0", "belongs in a radio section"},
	{"config radio\noption hold 1", "belongs in the agent section"},
	{"config radoi", `f:2: unknown section type "radoi": did you mean "radio"?`},
	{"config agent other", "f:2: a second agent section"},
	{"option enabled maybe", `f:2: option enabled "maybe": must be 1 or 0`},
	{"option datapath dpdk", "one of system, netdev"},
	{"option datapath ‘netdev’", "typographic"},
	{"list gateway 'olsr 10.0.0.4'", "stand alone"},
	{"list gateway '10.0.0.4 any'", "stand alone"},
	{"list gateway gw1", "or the word olsr or any"},
	{"list track_ip dns.example", "host names are not looked up"},
	{"list track_ip 127.0.0.1", "of another host"},
	{repeat("list track_ip 192.0.2.%d\n", 9), "at most 8"},
	{"option battery 80", "must be none, or the absolute path"},
	{"option weak_signal 80", "from -120 to -1"},
	{"option rate 4mbit", "belongs in a radio section"},
	{"config radio\noption rate 4000", "with kbit, mbit or gbit"},
	{"config radio\noption rate 1kbit", "from 8kbit to 10gbit"},
	{"option tcam_size 0", "from 1 to 1000000"},
	{"option tcam_size 99999999999999999999", "from 1 to 1000000"},
	{"option lease 65536", "from 1s to 65535s"},
	{"option hold 500", "a bare number is seconds"},
	{"option grace -1s", "from 0s to"},
	{"option probe_interval 3", "f:2: option dead_after (3s) must be longer than probe_interval (3s)"},
	{"option socket o2o.sock", "absolute path"},
	{"option socket /" + strings.Repeat("x", 107), "at most 107 bytes"},
	{"list hold 1\nlist hold 2", "f:3: option hold takes one value"},
	{"list controller ctl.example", "host names are not looked up"},
	{"list controller '[fd00::1]:6653'", "must be an IPv4 address"},
	{"list controller 10.0.0.1:0", "port from 1 to 65535"},
	{"list controller 0.0.0.0", "one host"},
	{repeat("list controller 10.0.0.%d\n", 17), "f:18: option controller \"10.0.0.17\": at most 16"},
	{"list control_subnet 10.0.0.0/33", "IPv4 subnet"},
	{"list discover 10.0.9.0/28", "f:2: option discover needs option tls"},
	{"list discover 10.0.0.0/16", "/24 or longer"},
	{"option rescan 1ms", "f:2: option rescan (1ms) must be at least 100ms"},
	{"option bridge --help", "interface name"},
	{"option bridge a=b", "interface name"},
	{"option bridge sixteen-letters0", "at most 15"},
	{"option bridge all", "reserved"},
	{"option bridge mesh0", "already the bridge"},
	{"config radio\noption device wlan0\noption interface m", "f:6: option device \"wlan0\": that name is already the device on line 3"},
	{"config radio\noption device wlan1", "f:2: radio section lacks option interface"},
	{repeat("config radio\noption device d%[1]d\noption interface i%[1]d\n", 32), "at most 32"},
	{repeat("option x%d 1\n", 40), "f: and 10 more errors"},
}

func TestErrors(t *testing.T) {
	for _, c := range errorCases {
		if _, err := parse("config agent main\n" + c.text + oneRadio); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: got %v, want %q", c.text, err, c.want)
		}
	}
	if _, err := parse(""); err == nil || !strings.Contains(err.Error(), "f: no radio") {
		t.Errorf("empty file: %v", err)
	}
}

func TestEveryFaultIsReportedOnce(t *testing.T) {
	_, err := parse("config agent\nopton a b\noption hold x\noption leese 1\nconfig radio\noption device 'a b'\noption interface m")
	if err == nil {
		t.Fatal("accepted")
	}
	var places []string
	for line := range strings.Lines(err.Error()) {
		places = append(places, strings.Fields(line)[0])
	}
	if got := strings.Join(places, " "); got != "f:2: f:3: f:4: f:6:" {
		t.Errorf("got:\n%v", err)
	}
}

// FuzzRead checks that errors stay printable and that what is accepted can be run.
func FuzzRead(f *testing.F) {
	f.Add(oneRadio)
	for _, c := range errorCases {
		f.Add("config agent main\n" + c.text + oneRadio)
	}
	f.Fuzz(func(t *testing.T, text string) {
		c, err := parse(text)
		if err != nil {
			if strings.ContainsFunc(err.Error(), func(r rune) bool { return r < ' ' && r != '\n' }) {
				t.Fatalf("control character in %q", err)
			}
			return
		}
		if len(c.Radios) == 0 || c.DeadAfter <= c.ProbeInterval || c.Lease < time.Second {
			t.Fatalf("accepted %+v", c)
		}
		for _, r := range c.Radios {
			if r.Device == "" || r.Interface == "" || r.Device == r.Interface || r.Interface == c.Bridge {
				t.Fatalf("accepted %+v", c)
			}
		}
	})
}
