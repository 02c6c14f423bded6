package lab

import (
	"fmt"
	"os/exec"
	"path/filepath"
)

// need fails, saying how to get it, for the first program that is missing.
func need(programs ...string) error {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w%s", err, remedy(filepath.Base(program)))
		}
	}
	return nil
}

func remedy(program string) string {
	const install = "; install the Debian package "
	switch program {
	case "ip", "tc":
		return install + "iproute2"
	case "nft":
		return install + "nftables"
	case "ethtool", "babeld", "batmand":
		return install + program
	case "ovsdb-tool", "ovsdb-server", "ovs-vswitchd":
		return install + "openvswitch-switch"
	case "ovs-testcontroller":
		return install + "openvswitch-testcontroller"
	case "o2o", "o2o-lab":
		return "; run make build"
	case "olsrd":
		return "; name the program with --olsrd PATH"
	}
	return ""
}
