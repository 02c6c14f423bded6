package shape

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The requests are made here, since the library's own cannot set a FIFO's limit or CoDel's target.

const (
	// burst is how late the kernel's timer may be at no cost in throughput.
	burst = 10 * time.Millisecond
	// tick is the unit of HTB's times.
	tick = 64 * time.Nanosecond

	create = unix.NLM_F_CREATE | unix.NLM_F_REPLACE
)

// errNoModule is for a qdisc or classifier that the kernel does not have.
var errNoModule = errors.New("the kernel lacks the module")

// A device is an interface, by its index.
type device int32

func (d device) request(command, flags int, m nl.TcMsg, kind string, options *nl.RtAttr) error {
	m.Ifindex = int32(d)
	request := nl.NewNetlinkRequest(command, flags|unix.NLM_F_ACK)
	request.AddData(&m)
	if kind != "" {
		request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated(kind)))
		request.AddData(options)
	}
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}

func options(id int, value []byte) *nl.RtAttr {
	all := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
	all.AddRtAttr(id, value)
	return all
}

func needs(module string, err error) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("%w %s", errNoModule, module)
	}
	return err
}

// putRoot names no default class, so until the filters are there packets pass as they come.
// Without replace the kernel refuses if someone has put a qdisc there since we last looked.
func (d device) putRoot(frame uint32, replace bool) error {
	flags := unix.NLM_F_CREATE | unix.NLM_F_EXCL
	if replace {
		flags = create
	}
	parent := uint32(netlink.HANDLE_ROOT)
	if err := d.putSplitter(frame, flags); err == nil {
		parent, flags = splitter|1, create
	} else if !errors.Is(err, errNoModule) {
		return err
	}
	const version, rateToQuantum = 3, 10
	settings := options(nl.TCA_HTB_INIT, (&nl.TcHtbGlob{Version: version, Rate2Quantum: rateToQuantum}).Serialize())
	settings.AddRtAttr(nl.TCA_HTB_DIRECT_QLEN, nl.Uint32Attr(maxQueue))
	return needs("sch_htb", d.request(unix.RTM_NEWQDISC, flags, nl.TcMsg{Parent: parent, Handle: handle}, "htb", settings))
}

// putSplitter has packets that GRO has merged cut up again before they are queued. Each would count as one against a limit,
// and hold the radio for up to 45 frames. TBF cuts up what exceeds its burst, and at this rate it delays nothing.
func (d device) putSplitter(frame uint32, flags int) error {
	const vlanTags, endless, untilHTB = 8, 1 << 50, 1 << 20
	settings := options(nl.TCA_TBF_PARMS, (&nl.TcTbfQopt{Rate: nl.TcRateSpec{Rate: math.MaxUint32, Linklayer: nl.LINKLAYER_ETHERNET}, Limit: untilHTB}).Serialize())
	settings.AddRtAttr(nl.TCA_TBF_RATE64, nl.Uint64Attr(endless))
	settings.AddRtAttr(nl.TCA_TBF_BURST, nl.Uint32Attr(frame+vlanTags))
	return needs("sch_tbf", d.request(unix.RTM_NEWQDISC, flags, nl.TcMsg{Parent: netlink.HANDLE_ROOT, Handle: splitter}, "tbf", settings))
}

// deleteRoot deletes only a qdisc with one of our handles.
func (d device) deleteRoot() (err error) {
	for _, root := range []uint32{splitter, handle} {
		if err = d.request(unix.RTM_DELQDISC, 0, nl.TcMsg{Parent: netlink.HANDLE_ROOT, Handle: root}, "", nil); err == nil {
			break
		}
	}
	return err
}

func (d device) putClass(c class, ceiling uint32) error {
	parent := handle | uint32(classAll)
	if c.id == classAll {
		parent = handle
	}
	settings := nl.TcHtbCopt{
		Rate: nl.TcRateSpec{Rate: c.sure, Linklayer: nl.LINKLAYER_ETHERNET}, Ceil: nl.TcRateSpec{Rate: ceiling, Linklayer: nl.LINKLAYER_ETHERNET},
		Buffer: uint32(burst / tick), Cbuffer: uint32(burst / tick), Quantum: c.quantum, Prio: c.priority,
	}
	return d.request(unix.RTM_NEWTCLASS, unix.NLM_F_CREATE, nl.TcMsg{Parent: parent, Handle: handle | uint32(c.id)}, "htb", options(nl.TCA_HTB_PARMS, settings.Serialize()))
}

func (d device) deleteClass(id uint16) error {
	return d.request(unix.RTM_DELTCLASS, 0, nl.TcMsg{Handle: handle | uint32(id)}, "", nil)
}

func leafOf(c class) nl.TcMsg {
	return nl.TcMsg{Parent: handle | uint32(c.id), Handle: uint32(c.id) << 16}
}

// putFIFO gives a class a queue that drops its oldest packet. One that refused the newest
// would make the userspace datapath drop the rest of its batch, whatever their class.
func (d device) putFIFO(c class) error {
	return d.request(unix.RTM_NEWQDISC, create, leafOf(c), "pfifo_head_drop", nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(c.limit)))
}

// putFair gives a class fq_codel, which is fair among its flows.
func (d device) putFair(c class, t tree, exists bool) error {
	const flows, minTarget, interval = 128, 5 * time.Millisecond, 95 * time.Millisecond
	target := max(minTarget, 3*time.Duration(t.frame)*time.Second/time.Duration(t.rate)/2) // one frame is no standing queue
	settings := options(nl.TCA_FQ_CODEL_LIMIT, nl.Uint32Attr(c.limit))
	settings.AddRtAttr(nl.TCA_FQ_CODEL_TARGET, nl.Uint32Attr(uint32(target.Microseconds())))
	settings.AddRtAttr(nl.TCA_FQ_CODEL_INTERVAL, nl.Uint32Attr(uint32((target + interval).Microseconds())))
	// By default a full queue drops half of its longest flow at once.
	settings.AddRtAttr(nl.TCA_FQ_CODEL_DROP_BATCH_SIZE, nl.Uint32Attr(1+c.limit/16))
	if !exists {
		settings.AddRtAttr(nl.TCA_FQ_CODEL_FLOWS, nl.Uint32Attr(flows))
	}
	return needs("sch_fq_codel", d.request(unix.RTM_NEWQDISC, create, leafOf(c), "fq_codel", settings))
}

// filterList names the filters for one protocol in one of two sets.
func filterList(set int, protocol uint16) nl.TcMsg {
	preference := 1 + set*len(protocols) + slices.Index(protocols[:], protocol)
	return nl.TcMsg{Parent: handle, Info: uint32(preference)<<16 | uint32(binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, protocol)))}
}

func (d device) addFilter(set int, f filter) error {
	onWire := func(v uint32) uint32 { return binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, v)) }
	selector := nl.TcU32Sel{Flags: nl.TC_U32_TERMINAL, Nkeys: uint8(len(f.keys))}
	for _, k := range f.keys {
		selector.Keys = append(selector.Keys, nl.TcU32Key{Off: k.offset, Val: onWire(k.value), Mask: onWire(k.mask)})
	}
	settings := options(nl.TCA_U32_SEL, selector.Serialize())
	settings.AddRtAttr(nl.TCA_U32_CLASSID, nl.Uint32Attr(handle|uint32(f.class)))
	return needs("cls_u32", d.request(unix.RTM_NEWTFILTER, unix.NLM_F_CREATE|unix.NLM_F_EXCL, filterList(set, f.protocol), "u32", settings))
}

// deleteFilters goes backwards, so that no packet meets the set's last filter in the place of its own.
func (d device) deleteFilters(set int) error {
	for _, protocol := range slices.Backward(protocols[:]) {
		if err := d.request(unix.RTM_DELTFILTER, 0, filterList(set, protocol), "", nil); err != nil {
			return err
		}
	}
	return nil
}

// A survey is what a device has for sending.
type survey struct {
	ours    bool
	leaves  map[uint16]counters // below ours, by class
	foreign string              // the kind of a qdisc that someone else put there
}

// counters are a queue's, in packets.
type counters struct{ sent, held uint32 }

// tcStats is the start of the kernel's struct tc_stats.
type tcStats struct {
	_       uint64
	Packets uint32
	_       [4]uint32
	Length  uint32
}

type qdisc struct {
	nl.TcMsg
	kind  string
	stats tcStats
}

// parseQdisc takes the kernel's messages, which are well formed.
func parseQdisc(b []byte) qdisc {
	q := qdisc{TcMsg: *nl.DeserializeTcMsg(b)}
	attributes, _ := nl.ParseRouteAttr(b[q.Len():])
	for _, a := range attributes {
		switch a.Attr.Type {
		case nl.TCA_KIND:
			q.kind = unix.ByteSliceToString(a.Value)
		case nl.TCA_STATS:
			_, _ = binary.Decode(a.Value, binary.NativeEndian, &q.stats)
		}
	}
	return q
}

func dumpQdiscs(each func(qdisc)) error {
	request := nl.NewNetlinkRequest(unix.RTM_GETQDISC, unix.NLM_F_DUMP)
	request.AddData(&nl.TcMsg{})
	return request.ExecuteIter(unix.NETLINK_ROUTE, unix.RTM_NEWQDISC, func(b []byte) bool {
		each(parseQdisc(b))
		return true
	})
}

func surveyAll() (map[device]survey, error) {
	all := map[device]survey{}
	err := dumpQdiscs(func(m qdisc) {
		s := all[device(m.Ifindex)]
		switch {
		case m.Handle == 0 || m.Parent == netlink.HANDLE_INGRESS: // the kernel's default, or not for sending
		case m.Parent == netlink.HANDLE_ROOT && (m.Handle == handle && m.kind == "htb" || m.Handle == splitter && m.kind == "tbf"):
			s.ours = true
		case m.Parent&^0xffff == splitter:
		case m.Parent&^0xffff == handle:
			if s.leaves == nil {
				s.leaves = map[uint16]counters{}
			}
			s.leaves[uint16(m.Parent)] = counters{m.stats.Packets, m.stats.Length}
		case s.foreign == "":
			s.foreign = m.kind
		}
		all[device(m.Ifindex)] = s
	})
	return all, err
}
