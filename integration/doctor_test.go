package integration_test

import "testing"

func TestDoctorFindsEachFault(t *testing.T) {
	w := startOpenWrt(t)
	w.fails("o2o doctor", "the radio wlan0 still has 10.0.0.2/16")
	w.sh("o2o setup --apply --controller 10.0.0.3; cp -r etc/config healthy")
	w.prints("o2o doctor", "ok       route to the controller")

	// Each mend is followed by putting the config files back.
	for _, c := range []struct{ fault, want, mend string }{
		{`sed -i "s/disabled '0'/disabled '1'/" etc/config/openvswitch`, "uci set openvswitch.ovs.disabled='0'", ":"},
		{"sed -i s/netdev/system/ etc/config/o2o", "no openvswitch module", ":"},
		{"etc/init.d/openvswitch disable", "service openvswitch enable", "etc/init.d/openvswitch enable"},
		{`echo "config ovs_bridge b; option name 'br-o2o'" >>etc/config/openvswitch`, "uci delete openvswitch.b", ":"},
		{"ip address add 10.9.9.9/32 dev wlan0", "wlan0 still has 10.9.9.9/32", "ip address del 10.9.9.9/32 dev wlan0"},
		{"sed -i s/wlan0/wlan9/ etc/config/o2o", "wlan9 does not exist", ":"},
		{"sed -i s/mesh/o2o_mesh0/ etc/config/olsrd", `olsrd runs on the interface "o2o_mesh0"`, ":"},
		{"sed -i s/mesh/lan/ etc/config/olsrd", "olsrd does not run on mesh0", ":"},
		{"ip route add 10.7.0.1 via 10.7.0.1 dev wlan0 onlink", "routes leave by the radio", "ip route del 10.7.0.1"},
		{"ip route add 10.8.0.0/24 via 10.0.0.1 dev mesh0 table 300", "table 300 has mesh routes", "ip rule add lookup 300"},
		{"sed -i /mesh_fwding/d etc/config/wireless", "mesh_fwding is on for wlan0", ":"},
		{"sed -i /input/s/ACCEPT/DROP/ etc/config/firewall", `stopped by the input policy for zone "mesh"`, ":"},
		{"sed -i /forward/s/ACCEPT/DROP/ etc/config/firewall", "option transit 'kernel'", ":"},
		{"sed -i s/10.0.0.3/10.99.0.1/ etc/config/o2o", "there is none to 10.99.0.1", ":"},
		{"echo nonsense >>etc/config/firewall", "firewall:7: unknown keyword", ":"},
		{"etc/init.d/o2o stop", "service o2o start", "etc/init.d/o2o start"},
		{`etc/init.d/o2o stop; ovs-vsctl set-controller br-o2o "punix:$OVS_RUNDIR/br-o2o.other"`, "ovs-vsctl del-controller br-o2o", "ovs-vsctl del-controller br-o2o; etc/init.d/o2o start"},
		{"etc/init.d/o2o stop; ovs-vsctl set-fail-mode br-o2o secure", "fail mode is secure", "ovs-vsctl set-fail-mode br-o2o standalone; etc/init.d/o2o start"},
		{"ip route flush table 300; etc/init.d/olsrd stop", "no route leads to a neighbour", "etc/init.d/olsrd start"},
		{"etc/init.d/openvswitch stop", "database does not answer", "etc/init.d/openvswitch start"},
	} {
		w.fails(c.fault+"; o2o doctor", c.want)
		w.sh(c.mend + "; cp healthy/* etc/config")
		w.eventually("o2o doctor")
	}
}
