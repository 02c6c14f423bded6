package plain

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/ovs"
)

// maxFrame holds what the kernel has merged on receipt. Both ends speak virtio's header, which describes that.
const maxFrame = 1<<16 + 128

// A tap stands in for the userspace datapath, whose internal ports are tap devices.
// One that no process holds has no carrier, so the kernel cannot do this alone.
type tap struct {
	pair        ovs.Pair
	radio, port *os.File
	copiers     sync.WaitGroup
	broken      atomic.Bool
}

func openTap(p ovs.Pair) (*tap, error) {
	_, missing := netlink.LinkByName(p.Interface) // an ovs-vswitchd that is told to exit takes it along
	port, err := openPort(p.Interface)
	if err != nil {
		return nil, fmt.Errorf("open the tap device: %w", err)
	}
	if err = errors.Join(imitate(p), ovs.Silence(p.Device)); err == nil && missing != nil {
		err = netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: p.Interface}})
	}
	t := &tap{pair: p, port: port}
	if err == nil {
		t.radio, err = openRadio(p.Index)
	}
	if err != nil {
		_ = port.Close()
		return nil, err
	}
	t.copiers.Go(func() { t.copy(t.port, t.radio) })
	t.copiers.Go(func() { t.copy(t.radio, t.port) })
	return t, nil
}

func openPort(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_VNET_HDR)
	if err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err == nil {
		err = unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 1) // it keeps its addresses until Open vSwitch has it again
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

func openRadio(index int) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	const load, equals, accept = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
	const packetType, hasVLAN = 0xfffff000 + 4, 0xfffff000 + 48
	incomingUntagged := []unix.SockFilter{
		{Code: load, K: packetType}, {Code: equals, K: unix.PACKET_OUTGOING, Jt: 3},
		{Code: load, K: hasVLAN}, {Code: equals, K: 0, Jf: 1},
		{Code: accept, K: maxFrame}, {Code: accept},
	}
	everything := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	if err := errors.Join(
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(incomingUntagged)), Filter: &incomingUntagged[0]}),
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &unix.PacketMreq{Ifindex: int32(index), Type: unix.PACKET_MR_ALLMULTI}),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: everything, Ifindex: index}),
	); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("set a packet socket up: %w", err)
	}
	return os.NewFile(uintptr(fd), "radio"), nil
}

func (t *tap) copy(to, from *os.File) {
	for frame := make([]byte, maxFrame); ; {
		n, err := from.Read(frame)
		switch {
		case err == nil:
			_, _ = to.Write(frame[:n]) // a device that is down or full drops it
		case errors.Is(err, unix.ENETDOWN), errors.Is(err, unix.EINVAL): // told once; a frame that the header cannot describe
		default:
			t.broken.Store(true)
			return
		}
	}
}

func (t *tap) close() {
	_, _ = t.port.Close(), t.radio.Close()
	t.copiers.Wait()
	// An ovs-vswitchd that found the device busy tries again at the next news of any link. The kernel
	// holds that of the lost carrier back for up to a second, but announces an alias at once.
	if link, err := netlink.LinkByName(t.pair.Interface); err == nil {
		_ = netlink.LinkSetAlias(link, link.Attrs().Alias)
	}
}
