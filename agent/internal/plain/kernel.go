package plain

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"o2o/ovs"
)

// The kernel's datapath outlives ovs-vswitchd, with its ports, but knows only the flows that it had cached.
// Two flows for each pair, which match nothing but the port, take their place. The numbers are from linux/openvswitch.h.
const (
	commandNew, commandDelete, commandGet = 1, 2, 3

	portNumber, portType, portName, portUpcallPID = 1, 2, 3, 5
	typeDevice                                    = 1

	flowKey, flowActions, flowMask = 1, 2, 7
	keyInPort, keyEthernet         = 3, 4
	actionOutput                   = 1
)

// datapathName is that of the one datapath which all of an ovs-vswitchd's bridges share.
const datapathName = "ovs-system"

// request sends one command to the datapath, and returns the attributes of the answer.
func request(family string, command uint8, flags int, attributes ...*nl.RtAttr) ([]byte, error) {
	datapath, err := netlink.LinkByName(datapathName)
	if err != nil {
		return nil, fmt.Errorf("the kernel's datapath: %w", err)
	}
	f, err := netlink.GenlFamilyGet(family)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", family, err)
	}
	r := nl.NewNetlinkRequest(int(f.ID), flags)
	header := binary.NativeEndian.AppendUint32([]byte{command, 1, 0, 0}, uint32(datapath.Attrs().Index))
	r.AddRawData(header)
	for _, a := range attributes {
		r.AddRawData(a.Serialize())
	}
	answers, err := r.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(answers) == 0 || len(answers[0]) < len(header) {
		return nil, err
	}
	return answers[0][len(header):], nil
}

func number(kind int, v uint32) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(v)) }

func nested(kind int, children ...*nl.RtAttr) *nl.RtAttr {
	a := nl.NewRtAttr(kind|unix.NLA_F_NESTED, nil)
	for _, child := range children {
		a.AddChild(child)
	}
	return a
}

// port returns a device's number in the datapath. With add, a device that is not there joins.
func port(device string, add bool) (uint32, error) {
	name := nl.NewRtAttr(portName, nl.ZeroTerminated(device))
	answer, err := request("ovs_vport", commandGet, 0, name)
	if add && errors.Is(err, unix.ENODEV) {
		answer, err = request("ovs_vport", commandNew, unix.NLM_F_ECHO, name, number(portType, typeDevice), number(portUpcallPID, 0))
	}
	attributes, _ := nl.ParseRouteAttr(answer)
	for _, a := range attributes {
		if a.Attr.Type == portNumber && len(a.Value) == 4 {
			return binary.NativeEndian.Uint32(a.Value), nil
		}
	}
	if err == nil {
		err = unix.ENODEV
	}
	return 0, fmt.Errorf("find %s in the kernel's datapath: %w", device, err)
}

func flushFlows() error {
	_, err := request("ovs_flow", commandDelete, unix.NLM_F_ACK)
	return err
}

// A passage is the flow from one port to another.
type passage struct{ from, to uint32 }

func (p passage) send(command uint8, flags int) error {
	match := func(kind int, in uint32) *nl.RtAttr {
		return nested(kind, number(keyInPort, in), nl.NewRtAttr(keyEthernet, make([]byte, 12)))
	}
	_, err := request("ovs_flow", command, flags|unix.NLM_F_ACK,
		match(flowKey, p.from), match(flowMask, 1<<32-1), nested(flowActions, number(actionOutput, p.to)))
	return err
}

// appendPassages readies a pair, and appends its two flows.
func appendPassages(flows []passage, p ovs.Pair) ([]passage, error) {
	internal, err := port(p.Interface, false)
	if err != nil {
		return flows, err
	}
	radio, err := port(p.Device, true)
	if err != nil {
		return flows, err
	}
	return append(flows, passage{radio, internal}, passage{internal, radio}), imitate(p)
}

// setFlows leaves the datapath with these flows alone, unless it has them already: those
// that ovs-vswitchd has left would go on forwarding by routes that are no longer followed.
func setFlows(flows, before []passage) error {
	intact := slices.Equal(flows, before)
	for _, f := range flows {
		intact = intact && f.send(commandGet, 0) == nil
	}
	if intact {
		return nil
	}
	err := flushFlows()
	for _, f := range flows {
		err = errors.Join(err, f.send(commandNew, unix.NLM_F_CREATE))
	}
	return err
}
