package setup

import (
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
	openZone      = "config zone\n\toption name 'mesh'\n\toption forward 'ACCEPT'\n"
)

var running = kernel{
	devices: map[string]device{
		"wlan0": {ethernet: true}, "phy0-mesh0": {ethernet: true}, "eth1": {ethernet: true}, "eth0.2": {ethernet: true},
		"br-lan": {ethernet: true, bridge: true}, "lan1": {ethernet: true, enslaved: true}, "tun0": {},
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
	for _, path := range paths {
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
		want: []string{"mesh.device='mesh1'", "wire.device='mesh2'", `kernel: cannot convert the interface "lan"`, `"mesh0": it has no static`},
		lack: []string{"wire4.device", "network.lan"},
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
		for converted := range len(editedFiles) + 1 {
			for reverted := range len(editedFiles) + 1 {
				s := newRouter(t, c.files)
				before := snapshot(t, s)
				p, err := makePlan(load(t, s), running, c.wishes)
				must(t, err)
				must(t, s.writePending(p.record))
				must(t, s.edit(editedFiles[:converted], p.changes))
				r, err := s.readRecord(pendingFile)
				must(t, err)
				must(t, s.edit(editedFiles[:reverted], r.revert(load(t, s), false)))
				must(t, s.edit(editedFiles, r.revert(load(t, s), false)))
				if after := snapshot(t, s); !maps.Equal(after, before) {
					t.Fatalf("%s, cut after %d and %d files:\ngot  %q\nwant %q", c.name, converted, reverted, after, before)
				}
			}
		}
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
		"option config_file":         {"olsrd": "config olsrd\noption config_file /etc/olsrd.conf"},
		"names no interface":         {"olsrd": "config Interface\nlist interface mesh\noption ignore 1"},
		"not lead to an enabled":     {"network": meshInterface + "option device '@mesh'"},
		`proto "dhcp"`:               {"network": onCable + "option proto dhcp"},
		"is a Linux bridge":          {"network": meshInterface + "option device br-lan"},
		"a Linux bridge; give":       {"network": onCable + "option type bridge"},
		"port of a bridge":           {"network": meshInterface + "option device lan1"},
		"no Ethernet":                {"network": meshInterface + "option device tun0"},
		"does not exist":             {"network": meshInterface + "option device eth9"},
		"no enabled wifi-iface":      {"network": meshInterface, "wireless": adhoc + "config wifi-device radio0\noption disabled 1"},
		`in mode "ap"`:               {"network": meshInterface, "wireless": adhoc + "option mode ap"},
		"encrypted ad hoc":           {"network": meshInterface, "wireless": adhoc + "option encryption psk2"},
		"2 wifi-iface sections":      {"network": meshInterface, "wireless": adhoc + adhoc},
		"set option ifname in each":  {"network": meshInterface, "wireless": adhoc + adhoc + "option network other"},
		`but its wifi-iface is`:      {"network": onCable, "wireless": adhoc + named},
		"which has another device":   {"network": meshInterface + "config interface lan\noption device br-lan", "wireless": adhoc + "list network lan"},
		`"batadv_hardif"`:            {"network": onCable + "config interface bat\noption device eth1\noption proto batadv_hardif"},
		"converted by hand":          {"network": meshInterface + "option device mesh7", "o2o": "config radio\noption interface mesh7"},
		"device's name is unknown":   {"network": meshInterface + "option device '@down'\nconfig interface down", "wireless": adhoc + "option network down"},
		"without a name shares its ": {"network": onCable + "config interface\noption device eth1"},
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

func TestQuorumNeedsAMajorityOnEveryLink(t *testing.T) {
	a, b := neighbour{port: "a"}, neighbour{port: "b"}
	aBack, bBack := neighbour{port: "a", back: true}, neighbour{port: "b", back: true}
	for i, c := range []struct {
		roll rollCall
		want bool
	}{
		{rollCall{aBack, aBack, a, bBack}, true},
		{rollCall{aBack, a}, false},
		{rollCall{aBack, aBack, aBack, b}, false},
	} {
		if got := c.roll.quorum(); got != c.want {
			t.Errorf("case %d: got %v", i, got)
		}
	}
}
