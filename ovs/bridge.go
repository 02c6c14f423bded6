package ovs

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
)

// userspace is the datapath that needs no kernel module.
const userspace = "netdev"

// ErrNoDatabase is Ensure's error while Open vSwitch is not running.
var ErrNoDatabase = errors.New("ovsdb-server does not answer")

// A Layout is what the bridge should hold.
type Layout struct {
	Datapath  string
	TCAMTable uint8
	TCAMSize  int
	Pairs     []Pair
}

// A Pair is a radio and its internal port.
type Pair struct {
	Device, Interface string
	Port, Internal    uint32 // their port numbers

	// Index, MAC and MTU are the radio's. Index is 0 while there is no such
	// device; what the bridge has of the pair is then left as it is.
	Index int
	MAC   string
	MTU   int
	// Attach is false while having the radio in the bridge would cut the router off.
	Attach bool
}

// Ensure makes the bridge match l in one transaction, so that a power cut never
// leaves half a pair. The database is on flash: if nothing differs, nothing is written.
//
// The bridge is standalone and has no controller, and each pair has an access
// VLAN of its own. With no agent at all, it passes each radio to its internal port.
func (b Bridge) Ensure(ctx context.Context, l Layout) error {
	// This is the usual wait at boot, so it forks nothing.
	db, err := new(net.Dialer).DialContext(ctx, "unix", filepath.Join(b.RunDir, "db.sock"))
	if err != nil {
		return fmt.Errorf("%w in %s", ErrNoDatabase, b.RunDir)
	}
	_ = db.Close()

	for _, p := range l.Pairs {
		if p.Attach && l.Datapath == userspace {
			if err := silence(p.Device, true); err != nil {
				return err
			}
		}
	}
	if err := b.release(ctx, l); err != nil {
		return err
	}
	var t transaction
	t.add("--may-exist", "add-br", b.Name)
	t.add("set", "Bridge", b.Name, "datapath_type="+l.Datapath)
	t.add("set", "Bridge", b.Name, "other_config:controller-queue-size=512") // packet-ins; the most that it allows
	t.add("remove", "Bridge", b.Name, "fail_mode", "secure")
	t.add("clear", "Bridge", b.Name, "protocols")
	if err := b.boundTCAM(ctx, &t, l); err != nil {
		return err
	}
	if err := b.addPairs(ctx, &t, l); err != nil {
		return err
	}
	_, err = b.VSCtl(ctx, t...)
	return err
}

// A transaction is the arguments of one ovs-vsctl.
type transaction []string

func (t *transaction) add(command ...string) { *t = append(append(*t, "--"), command...) }

// quote makes s a string to ovs-vsctl, whatever it looks like.
func quote(s string) string { return strconv.Quote(s) }

// mark labels the records that are ours to delete.
func (b Bridge) mark() string { return "external_ids:o2o=" + quote(b.Name) }

func (b Bridge) find(ctx context.Context, column, table string, conditions ...string) ([]string, error) {
	out, err := b.VSCtl(ctx, append([]string{"--bare", "--columns=" + column, "find", table}, conditions...)...)
	return strings.Fields(out), err
}

// release takes out the ports that must go before the layout can be applied.
func (b Bridge) release(ctx context.Context, l Layout) error {
	ours, err := b.find(ctx, "name", "Port", b.mark())
	if err != nil {
		return err
	}
	elsewhere, err := b.find(ctx, "name", "Port", "external_ids:o2o!="+quote(b.Name))
	if err != nil {
		return err
	}
	tools := b.client(ctx).VSwitch
	for _, port := range slices.Concat(ours, elsewhere) {
		i := slices.IndexFunc(l.Pairs, func(p Pair) bool { return port == p.Device || port == p.Interface })
		isRadio := i >= 0 && port == l.Pairs[i].Device && l.Pairs[i].Index != 0
		handBack := isRadio && !l.Pairs[i].Attach
		stale := i < 0 || handBack || isRadio && l.Datapath == userspace && recreated(port)
		if slices.Contains(elsewhere, port) { // the bridge was renamed in the configuration
			stale = i >= 0
		}
		if !stale {
			continue
		}
		bridge, err := tools.PortToBridge(port)
		if err == nil {
			err = tools.DeletePort(bridge, port)
		}
		if err == nil && (i < 0 || handBack) && l.Datapath == userspace {
			_ = silence(port, false) // an internal port is gone by now
		}
		if err != nil {
			return fmt.Errorf("remove port %s: %w", port, err)
		}
	}
	return nil
}

// recreated reports whether a port's device is a new one of the same name. The
// userspace datapath does not notice that; it makes all that it opens promiscuous.
func recreated(device string) bool {
	link, err := netlink.LinkByName(device)
	return err == nil && link.Attrs().Promisc == 0
}

func (b Bridge) boundTCAM(ctx context.Context, t *transaction, l Layout) error {
	name := "name=" + quote(b.Name+"-tcam")
	limits := []string{fmt.Sprint("flow_limit=", l.TCAMSize), "overflow_policy=evict"}
	found, err := b.find(ctx, "_uuid", "Flow_Table", name)
	if err != nil {
		return err
	}
	id := "@tcam"
	if len(found) == 0 {
		t.add(append([]string{"--id=" + id, "create", "Flow_Table", name}, limits...)...)
	} else {
		id = found[0]
		t.add(append([]string{"set", "Flow_Table", id}, limits...)...)
	}
	t.add("set", "Bridge", b.Name, fmt.Sprintf("flow_tables:%d=%s", l.TCAMTable, id))
	return nil
}

func (b Bridge) addPairs(ctx context.Context, t *transaction, l Layout) error {
	// Without this record Open vSwitch removes the operator's qdiscs from its ports.
	found, err := b.find(ctx, "_uuid", "QoS", b.mark(), "type=linux-noop")
	if err != nil {
		return err
	}
	qos := "@qos"
	for n, p := range l.Pairs {
		if p.Index == 0 {
			continue
		}
		if len(found) == 0 {
			t.add("--id="+qos, "create", "QoS", "type=linux-noop", b.mark())
			found = []string{qos}
		}
		port := func(name string, number uint32, settings ...string) {
			t.add("--may-exist", "add-port", b.Name, name)
			t.add("set", "Port", name, fmt.Sprint("tag=", n+1), "qos="+found[0], b.mark())
			t.add(append([]string{"set", "Interface", name, fmt.Sprint("ofport_request=", number)}, settings...)...)
		}
		// Left alone, an internal port gets the smallest MTU in the whole bridge.
		port(p.Interface, p.Internal, "type=internal", "mac="+quote(p.MAC), fmt.Sprint("mtu_request=", p.MTU))
		if p.Attach {
			port(p.Device, p.Port)
		}
	}
	return nil
}

// Silence readies a radio for a process that reads its frames, as Ensure does for the userspace datapath.
func Silence(device string) error { return silence(device, true) }

// silence stops the kernel from acting on a radio's frames, or lets it again. On
// the userspace datapath it still sees them, and would forward and answer a second time.
func silence(device string, silent bool) error {
	setARP, value := netlink.LinkSetARPOn, []byte("0")
	if silent {
		setARP, value = netlink.LinkSetARPOff, []byte("1")
	}
	link, err := netlink.LinkByName(device)
	if err == nil {
		err = setARP(link)
	}
	if err == nil { // with no address on the device, this drops all IPv4
		err = os.WriteFile("/proc/sys/net/ipv4/conf/"+device+"/rp_filter", value, 0)
	}
	if err == nil {
		if err = os.WriteFile("/proc/sys/net/ipv6/conf/"+device+"/disable_ipv6", value, 0); os.IsNotExist(err) {
			err = nil // a kernel without IPv6
		}
	}
	if err != nil {
		return fmt.Errorf("set what the kernel does with %s: %w", device, err)
	}
	return nil
}
