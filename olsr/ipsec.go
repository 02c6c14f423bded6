package olsr

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A Selector is the addresses that an IPsec policy may cover.
type Selector struct{ From, To netip.Prefix }

// maxSelectors bounds the rules that they cost. More count as one that covers everything.
const maxSelectors = 256

// From linux/xfrm.h.
const (
	xfrmGroupExpire, xfrmGroupPolicy = 2, 4
	xfrmGetDefault                   = 0x28
	xfrmDefaultBlock                 = 1
)

// dumpIPsec returns what the policies for forwarded packets cover. A kernel that lacks IPsec has none.
func dumpIPsec() (selectors []Selector, err error) {
	policies, err := netlink.XfrmPolicyList(netlink.FAMILY_V4)
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EPFNOSUPPORT) || errors.Is(err, unix.EPERM) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("list IPsec policies: %w", err)
	}
	for _, p := range policies {
		// A policy with an interface id holds only on that interface, which is no radio.
		if (p.Dir == netlink.XFRM_DIR_OUT || p.Dir == netlink.XFRM_DIR_FWD) && p.Ifid == 0 {
			selectors = append(selectors, Selector{From: toPrefix(p.Src), To: toPrefix(p.Dst)})
		}
	}
	slices.SortFunc(selectors, func(a, b Selector) int { return cmp.Or(ComparePrefixes(a.From, b.From), ComparePrefixes(a.To, b.To)) })
	if selectors = slices.Compact(selectors); len(selectors) > maxSelectors || blocksByDefault() {
		return []Selector{{From: prefix(nil, 0), To: prefix(nil, 0)}}, nil
	}
	return selectors, nil
}

func toPrefix(n *net.IPNet) netip.Prefix {
	bits, _ := n.Mask.Size()
	return prefix(n.IP.To4(), uint8(bits))
}

// blocksByDefault reports whether forwarded packets need a policy. Kernels before 5.16 know no such setting.
func blocksByDefault() bool {
	req := nl.NewNetlinkRequest(xfrmGetDefault, 0)
	req.AddRawData(make([]byte, 4))
	replies, _ := req.Execute(unix.NETLINK_XFRM, xfrmGetDefault)
	return len(replies) > 0 && len(replies[0]) >= 3 && slices.Contains(replies[0][1:3], xfrmDefaultBlock) // in, fwd, out
}

// watchIPsec calls changed at the first change of a policy, or when ctx ends.
func watchIPsec(ctx context.Context, changed func()) {
	events, err := nl.Subscribe(unix.NETLINK_XFRM, xfrmGroupExpire, xfrmGroupPolicy)
	if err != nil { // the dump tells whether that matters
		return
	}
	context.AfterFunc(ctx, events.Close)
	go func() {
		defer changed()
		for {
			messages, _, err := events.Receive()
			if err != nil || len(messages) != 1 || messages[0].Header.Type != nl.XFRM_MSG_EXPIRE { // that is a key's
				return
			}
		}
	}()
}
