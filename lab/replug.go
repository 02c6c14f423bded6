package lab

import (
	"fmt"
	"net"
)

func (n *Node) mtu(radio int) int {
	t := n.lab.topology
	return t.Channels[t.channel(n.Radios[radio].Channel)].MTU
}

// RecreateRadio deletes a hybrid router's radio device and makes a new one of the same name, with
// that MAC, as a wifi reload does. In between it calls gone, if that is not nil.
func (n *Node) RecreateRadio(radio int, mac net.HardwareAddr, gone func() error) error {
	m, p := n.lab.medium, port{n.index, radio}
	if n.Kind != Hybrid || radio < 0 || radio >= len(n.Radios) {
		return fmt.Errorf("%s is not a hybrid router with a radio %d, counted from 0", n.Name, radio)
	}
	m.mu.Lock()
	shaped := m.shaped[p]
	m.mu.Unlock()
	if shaped || n.Radios[radio].Airtime > 0 {
		return fmt.Errorf("%s: a new radio %d would lose the rates of its links", n.Name, radio)
	}
	remove := []string{"ip", "link", "delete", n.device(radio)}
	if m.hwsim != nil {
		remove = []string{"iw", "dev", n.device(radio), "del"}
	}
	if _, err := n.Run(remove[0], remove[1:]...); err != nil {
		return err
	}
	if gone != nil {
		if err := gone(); err != nil {
			return err
		}
	}
	if m.hwsim != nil {
		return m.hwsim.addDevice(n, radio, mac)
	}
	if err := m.ns.batch("ip", n.plug(radio, mac)); err != nil {
		return err
	}
	if _, err := n.Run("ethtool", "-K", n.device(radio), "tx", "off"); err != nil {
		return err
	}
	return n.SetRadio(radio, true)
}

// plug returns the ip command that makes a radio's veth, in the medium's namespace.
func (n *Node) plug(radio int, mac net.HardwareAddr) string {
	return fmt.Sprintf("link add %s index %d up mtu %d master ch%d type veth peer name %s address %s mtu %[3]d netns %[7]s",
		port{n.index, radio}, peerIndex+n.index*maxRadios+radio, n.mtu(radio), n.lab.topology.channel(n.Radios[radio].Channel),
		n.device(radio), mac, n.name)
}

// SetCarrier takes a radio's carrier away, as pulling a cable does, or gives it back. The device stays up.
func (n *Node) SetCarrier(radio int, on bool) error {
	if n.lab.medium.hwsim != nil || radio < 0 || radio >= len(n.Radios) {
		return fmt.Errorf("%s has no radio %d, counted from 0, that is a veth", n.Name, radio)
	}
	return n.lab.medium.ns.batch("ip", fmt.Sprintf("link set %s %s", port{n.index, radio}, map[bool]string{true: "up", false: "down"}[on]))
}
