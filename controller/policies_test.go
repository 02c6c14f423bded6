package controller

import (
	"strings"
	"testing"
)

func TestPolicySettings(t *testing.T) {
	for text, want := range map[string]string{
		`{push: [ssh, "root@{router}", "{command}"], routers: [{address: 10.0.0.3, device: phy0-mesh0.5}]}`: "",
		`{push: [route.sh, "{router}", "{action}", "{alias}", "{via}"]}`:                                    "",

		`{push: ["ssh root@{router} {command}"]}`:               "policies.push",
		`{push: [ssh, "{router}", "{action} {alias}"]}`:         "policies.push",
		`{interface: "mesh; true"}`:                             "policies.interface",
		`{routers: [{address: 10.0.0.3, interface: "mesh\n"}]}`: "policies.routers[0].interface",
		`{routers: [{address: 10.0.0.3, device: "$(true)"}]}`:   "policies.routers[0].device",
		`{routers: [{address: 10.0.0.3, device: "-x"}]}`:        "policies.routers[0].device",
		`{routers: [{address: 10.0.0.3}, {address: 10.0.0.3}]}`: "policies.routers[1].address",
		`{pool: 0.0.0.0/0}`:                                     "policies.pool",
		`{pool: 224.0.0.0/8}`:                                   "policies.pool",
		`{pool: 198.19.0.1/16}`:                                 "policies.pool",
		`{pool: "fd00::/16"}`:                                   "policies.pool",
		`{probe: 10ms}`:                                         "policies.probe",
	} {
		_, err := parseConfig("f", []byte("policies: "+text))
		if (err == nil) != (want == "") || err != nil && !strings.HasPrefix(err.Error(), "f:1: "+want+": ") {
			t.Errorf("%s gives %v, want %s", text, err, want)
		}
	}
}
