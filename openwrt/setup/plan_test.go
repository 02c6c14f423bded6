package setup

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"o2o/agent/config"
	"o2o/openwrt/router"
)

// files is a router's /etc/config.
type files map[string]string

const (
	meshInterface = "config interface 'mesh'\n\toption proto 'static'\n\toption ipaddr '10.0.0.1/16'\n"
	adhoc         = "config wifi-iface\n\toption device 'radio0'\n\toption mode 'adhoc'\n\toption network 'mesh'\n"
	onCable       = meshInterface + "\toption device 'eth1'\n"
	meshBridge    = "config device\n\toption name 'br-mesh'\n\toption type 'bridge'\n"
	openZone      = "config zone\n\toption name 'mesh'\n\toption forward 'ACCEPT'\n"
)

var running = kernel{
	devices: map[string]device{
		"wlan0": {ethernet: true}, "phy0-mesh0": {ethernet: true}, "eth1": {ethernet: true}, "eth0.2": {ethernet: true},
		"br-lan": {ethernet: true, bridge: true}, "lan1": {ethernet: true, master: "br-lan"}, "lan2": {ethernet: true, master: "br-lan"}, "tun0": {},
		"br-mesh": {ethernet: true, bridge: true}, "eth1.7": {ethernet: true, master: "br-mesh"}, "wlan1": {ethernet: true, keysByNetlink: true},
		"mesh7": {ethernet: true, internal: true},
	},
	deviceOf: map[string]string{"mesh": "phy0-mesh0"},
}

func newRouter(t *testing.T, own files) Setup {
	t.Helper()
	shipped, err := os.ReadFile("../files/etc/config/o2o")
	must(t, err)
	all := files{
		"olsrd":       "config Interface\n\tlist interface 'mesh'\n",
		"openvswitch": "config ovs 'ovs'\n\toption disabled '1'\n",
		"o2o":         string(shipped),
	}
	maps.Copy(all, own)
	s := Setup{Root: t.TempDir()}
	must(t, os.MkdirAll(s.path("etc/config"), 0o700))
	for name, text := range all {
		must(t, os.WriteFile(router.ConfigPath(s.Root, name), []byte(text), 0o640))
	}
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func load(t *testing.T, s Setup) router.Config {
	t.Helper()
	cfg, err := router.Load(s.Root)
	must(t, err)
	return cfg
}

// snapshot leaves out the agent's file, which keeps its radios after an undo.
func snapshot(t *testing.T, s Setup) files {
	t.Helper()
	all := files{}
	paths, _ := filepath.Glob(s.path("etc/config/*"))
	daemons, _ := filepath.Glob(s.path("etc/*.conf"))
	for _, path := range append(paths, daemons...) {
		data, err := os.ReadFile(path)
		must(t, err)
		info, err := os.Stat(path)
		must(t, err)
		all[filepath.Base(path)] = info.Mode().String() + "\n" + string(data)
	}
	delete(all, "o2o")
	return all
}

var conversions = []struct {
	name       string
	files      files
	wishes     Wishes
	want, lack []string
}{
	{
		name:  "ad hoc",
		files: files{"network": "# mine\n" + meshInterface, "wireless": adhoc + "\toption ifname 'wlan0'\n"},
		want: []string{`# Interface mesh: its address moves from wlan0 to the internal port mesh0.
uci set openvswitch.ovs.disabled='0'
uci commit openvswitch
uci set o2o.main.enabled='1'
uci delete 'o2o.@radio[0]'
uci set o2o.mesh0='radio'
uci set o2o.mesh0.device='wlan0'
uci set o2o.mesh0.interface='mesh0'
uci commit o2o
uci set 'wireless.@wifi-iface[0].network'='o2o_mesh0'
uci commit wireless
uci set network.o2o_mesh0='interface'
uci set network.o2o_mesh0.proto='none'
uci set network.mesh.device='mesh0'
uci commit network
# Warning: No controller`},
	},
	{
		name: "802.11s without a name, shared with an IPv6 interface",
		files: files{
			"network":  meshInterface + "config interface 'mesh6'\n\toption proto 'dhcpv6'\n",
			"wireless": "config wifi-iface 'w'\n\toption mode 'mesh'\n\toption encryption 'sae'\n\toption network 'mesh mesh6'\n",
		},
		want: []string{"w.ifname='phy0-mesh0'", "w.mesh_fwding='0'", "mesh6.device='mesh0'", "is encrypted", "(mesh_fwding)"},
	},
	{
		name: "cable in the old syntax, with device options and a zone by device",
		files: files{
			"network":  meshInterface + "\toption ifname 'eth0.2'\n\toption mtu '1400'\n",
			"firewall": openZone + "\tlist device 'eth0+'\nconfig rule 'r'\n\toption device 'eth0.2'\n",
		},
		want: []string{"mesh.ifname='mesh0'", "o2o_mesh0.device='eth0.2'", "o2o_mesh0.mtu='1400'", "add_list 'firewall.@zone[0].device'='mesh0'", "firewall.r matches"},
		lack: []string{"wireless", "bypass"},
	},
	{
		name: "radio, cable by alias, a bridge and a tunnel",
		files: files{
			"network": meshInterface + "config interface 'wire'\n\toption device 'eth1'\n" +
				"config interface 'wire4'\n\toption device '@wire'\n\toption proto 'static'\n\toption ipaddr '10.1.0.1/24'\n" +
				"config interface 'lan'\n\toption device 'br-lan'\n\toption proto 'static'\n\toption ipaddr '10.2.0.1/24'\n" +
				"config interface 'mesh0'\n\toption proto 'wireguard'\n",
			"wireless": adhoc + "\toption ifname 'wlan0'\n",
			"olsrd":    "config Interface\n\toption interface 'mesh lan mesh0'\nconfig Interface\n\tlist interface 'wire4'\n",
		},
		want: []string{"mesh.device='mesh1'", "wire.device='mesh2'", `kernel: cannot convert the interface "lan"`, `"mesh0": it is a tunnel`},
		lack: []string{"wire4.device", "network.lan"},
	},
	{
		name:  "access point",
		files: files{"network": meshInterface, "wireless": adhoc + "\toption mode 'ap'\n\toption ifname 'wlan0'\n"},
		want:  []string{"from wlan0 to the internal port mesh0"},
	},
	{
		name:  "encrypted station, whose driver hands over the key exchange",
		files: files{"network": meshInterface, "wireless": adhoc + "\toption mode 'sta'\n\toption ifname 'wlan1'\n\toption encryption 'psk2'\n"},
		want:  []string{"from wlan1 to the internal port mesh0"},
	},
	{
		name:  "bridge with one port",
		files: files{"network": meshInterface + "\toption device 'br-mesh'\n" + meshBridge + "\tlist ports 'eth1.7'\n"},
		want:  []string{"o2o.mesh0.device='br-mesh'", "o2o_mesh0.device='br-mesh'", "mesh.device='mesh0'"},
		lack:  []string{"eth1.7"},
	},
	{
		name:  "bridge with one port, in the old syntax",
		files: files{"network": meshInterface + "\toption type 'bridge'\n\toption ifname 'eth1.7'\n\toption stp '1'\n"},
		want:  []string{"bridge.name='br-mesh'", "bridge.ports='eth1.7'", "bridge.stp='1'", "o2o_mesh0.device='br-mesh'", "mesh.ifname='mesh0'", "mesh.type='none'"},
	},
	{
		name: "bridge whose one port is an encrypted access point",
		files: files{
			"network":  meshInterface + "\toption device 'br-mesh'\n" + meshBridge,
			"wireless": adhoc + "\toption mode 'ap'\n\toption encryption 'psk2'\n",
		},
		want: []string{"o2o_mesh0.device='br-mesh'", ".network'='o2o_mesh0'"},
		lack: []string{"ifname", "encrypted"},
	},
	{
		name: "other routing daemons",
		files: files{
			"network":      onCable,
			"../bird.conf": "protocol babel mesh0 { interface \"eth1\", \"eth1.7\", \"eth10\"; }\n",
			"babeld":       "config interface\n\toption ifname 'mesh' # on eth1\n",
		},
		want: []string{"internal port mesh1", "sed -i", "'/etc/bird.conf'"},
		lack: []string{"babeld"},
	},
	{
		name: "SQM and qos-scripts",
		files: files{
			"network": onCable, "qos": "config interface 'mesh'\n",
			"sqm": "config queue\n\toption enabled '1'\n\toption interface 'eth1'\n\toption download '5000'\n\toption script 'simple.qos'\n",
		},
		want: []string{"SQM's download limit on eth1 will not work", "lose its priorities", "qos-scripts will move"},
	},
	{
		name:  "SQM that goes on working",
		files: files{"network": onCable, "sqm": "config queue\n\toption enabled '1'\n\toption interface 'eth1'\n\toption download '0'\n"},
		lack:  []string{"SQM"},
	},
	{
		name:  "/32 address",
		files: files{"network": onCable + "\toption ipaddr '10.0.0.1'\n\toption netmask '255.255.255.255'\n"},
		want:  []string{"--control-subnet"},
	},
	{
		name:  "firewall that filters transit",
		files: files{"network": onCable, "firewall": openZone + "\tlist network 'mesh'\n\toption forward 'REJECT'\n"},
		want:  []string{`zone "mesh" is REJECT`, "transit='kernel'", "--transit switch"},
	},
	{
		name: "every wish, and no config for the agent",
		files: files{
			"network": onCable + "\toption ipaddr '10.0.0.1/32'\n", "firewall": "config defaults\n",
			"openvswitch": "config ovs\n", "o2o": "",
		},
		wishes: Wishes{Interfaces: []string{"mesh"}, Controllers: []string{"10.0.0.9"}, ControlSubnets: []string{"10.0.0.0/8"}, Transit: "kernel"},
		want:   []string{"o2o.main='agent'", "controller='10.0.0.9'", "control_subnet='10.0.0.0/8'", "transit='kernel'"},
		lack:   []string{"Warning", "openvswitch"},
	},
}

func TestPlan(t *testing.T) {
	for _, c := range conversions {
		t.Run(c.name, func(t *testing.T) {
			s := newRouter(t, c.files)
			p, err := makePlan(load(t, s), running, c.wishes)
			must(t, err)
			for _, want := range c.want {
				if !strings.Contains(p.String(), want) {
					t.Errorf("lacks %q:\n%s", want, p)
				}
			}
			for _, lack := range c.lack {
				if strings.Contains(p.String(), lack) {
					t.Errorf("has %q:\n%s", lack, p)
				}
			}
			must(t, s.edit(editedFiles, p.changes))
			agent, err := config.Load(router.ConfigPath(s.Root, "o2o"))
			if err != nil || !agent.Enabled || len(agent.Radios) != len(p.Links) {
				t.Errorf("the agent gets %+v, %v", agent, err)
			}
		})
	}
}

// The power may fail after any file of the conversion, and again after any file of the rollback.
func TestRevertRestoresEveryByteFromAnyPoint(t *testing.T) {
	for _, c := range conversions {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			for converted := range len(editedFiles) + 1 {
				for reverted := range len(editedFiles) + 1 {
					s := newRouter(t, c.files)
					before := snapshot(t, s)
					p, err := makePlan(load(t, s), running, c.wishes)
					must(t, err)
					must(t, s.writePending(p.record))
					must(t, s.edit(editedFiles[:converted], p.changes))
					must(t, s.moveDaemons(p.record, true))
					r, err := s.readRecord(pendingFile)
					must(t, err)
					must(t, s.edit(editedFiles[:reverted], r.revert(load(t, s), false)))
					must(t, s.edit(editedFiles, r.revert(load(t, s), false)))
					must(t, s.moveDaemons(r, false))
					if after := snapshot(t, s); !maps.Equal(after, before) {
						t.Fatalf("cut after %d and %d files:\ngot  %q\nwant %q", converted, reverted, after, before)
					}
				}
			}
		})
	}
}

func TestRevertKeepsLaterEdits(t *testing.T) {
	s := newRouter(t, conversions[0].files)
	p, err := makePlan(load(t, s), running, Wishes{})
	must(t, err)
	must(t, s.edit(editedFiles, p.changes))
	prepend := func(name, text string) {
		old, err := os.ReadFile(router.ConfigPath(s.Root, name))
		must(t, err)
		must(t, os.WriteFile(router.ConfigPath(s.Root, name), append([]byte(text), old...), 0o600))
	}
	const accessPoint = "config wifi-iface\n\toption mode 'ap'\n\toption network 'lan'\n"
	prepend("wireless", accessPoint)
	prepend("network", "config interface 'extra'\n\toption device 'mesh0'\n")
	must(t, s.edit(editedFiles, p.revert(load(t, s), false)))
	got := snapshot(t, s)
	if !strings.HasSuffix(got["wireless"], accessPoint+conversions[0].files["wireless"]) ||
		!strings.HasSuffix(got["network"], "'extra'\n\toption device 'wlan0'\n"+conversions[0].files["network"]) {
		t.Errorf("got %q", got)
	}
}

func TestRefusals(t *testing.T) {
	const named = "\toption ifname 'wlan0'\n"
	for want, own := range map[string]files{
		"option config_file":                           {"olsrd": "config olsrd\noption config_file /etc/olsrd.conf"},
		"names no interface":                           {"olsrd": "config Interface\nlist interface mesh\noption ignore 1"},
		"not lead to an enabled":                       {"network": meshInterface + "option device '@mesh'"},
		`proto "dhcp"`:                                 {"network": onCable + "option proto dhcp"},
		`proto "gluon_mesh" sets up`:                   {"network": "config interface mesh\noption proto gluon_mesh", "wireless": adhoc + named},
		"gives it no IPv4 address":                     {"network": "config interface mesh\noption proto static\noption device eth1"},
		"of 2 ports (eth1.7, wireless.@wifi-iface[0])": {"network": meshInterface + "option device br-mesh\n" + meshBridge + "list ports eth1.7", "wireless": adhoc},
		"key exchange as ordinary frames":              {"network": meshInterface, "wireless": adhoc + named + "option mode ap\noption encryption psk2"},
		"bridge of 2 ports (lan1, lan2)":               {"network": meshInterface + "option device br-lan"},
		"of 2 ports (eth1, eth2)":                      {"network": onCable + "option type bridge\noption device 'eth1 eth2'"},
		`port of "br-lan"`:                             {"network": meshInterface + "option device lan1"},
		"no Ethernet":                                  {"network": meshInterface + "option device tun0"},
		"does not exist":                               {"network": meshInterface + "option device eth9"},
		"no enabled wifi-iface":                        {"network": meshInterface, "wireless": adhoc + "config wifi-device radio0\noption disabled 1"},
		`in mode "monitor"`:                            {"network": meshInterface, "wireless": adhoc + "option mode monitor"},
		"encrypted ad hoc":                             {"network": meshInterface, "wireless": adhoc + "option encryption psk2"},
		"2 wifi-iface sections":                        {"network": meshInterface, "wireless": adhoc + adhoc},
		"set option ifname in each":                    {"network": meshInterface, "wireless": adhoc + adhoc + "option network other"},
		`but its wifi-iface is`:                        {"network": onCable, "wireless": adhoc + named},
		"which has another device":                     {"network": meshInterface + "config interface lan\noption device br-lan", "wireless": adhoc + "list network lan"},
		`"batadv_hardif"`:                              {"network": onCable + "config interface bat\noption device eth1\noption proto batadv_hardif"},
		"converted by hand":                            {"network": meshInterface + "option device mesh7", "o2o": "config radio\noption interface mesh7"},
		"device's name is unknown":                     {"network": meshInterface + "option device '@down'\nconfig interface down", "wireless": adhoc + "option network down"},
		"without a name shares its ":                   {"network": onCable + "config interface\noption device eth1"},
	} {
		if _, err := makePlan(load(t, newRouter(t, own)), running, Wishes{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	cfg := load(t, newRouter(t, conversions[3].files))
	for name, want := range map[string]string{"lan": "Linux bridge", "wan": `olsrd does not run on "wan"`} {
		if _, err := makePlan(cfg, running, Wishes{Interfaces: []string{"mesh", name}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("asked for %s: got %v, want %q", name, err, want)
		}
	}
}

func TestUpToThirtyTwoLinks(t *testing.T) {
	own, now := files{"olsrd": "config Interface\n"}, kernel{devices: map[string]device{}}
	for n := 1; n <= 33; n++ {
		own["network"] += fmt.Sprintf("config interface link%d\noption proto static\noption ipaddr 10.9.0.%[1]d/32\noption device switch0.%[1]d\n", n)
		own["olsrd"] += fmt.Sprintf("list interface link%d\n", n)
		now.devices[fmt.Sprint("switch0.", n)] = device{ethernet: true}
		s := newRouter(t, own)
		p, err := makePlan(load(t, s), now, Wishes{})
		if n == 33 {
			if err == nil || !strings.Contains(err.Error(), "runs on 33 links") {
				t.Errorf("33 links: got %v", err)
			}
			break
		}
		must(t, err)
		text, err := s.edited("o2o", p.changes)
		must(t, err)
		if agent, err := config.Parse("o2o", text); err != nil || len(agent.Radios) != n {
			t.Fatalf("%d links: the agent gets %d, %v", n, len(agent.Radios), err)
		}
	}
}
