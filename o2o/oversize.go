package o2o

import (
	"math"

	of "o2o/ovs/openflow"
)

// usualMTU is what a neighbour has unless someone has set another.
const usualMTU = 1500

const priorityOversize = 405 // in classify

// What regSize holds once a frame has been measured.
const sizeFits, sizeTooLarge = 2, 3

// oversize hands the kernel the frames that are larger than their radio's MTU, to fragment or to answer. Drivers accept some,
// such as 1500 bytes where a VLAN tag has left 1496, and the switch would drop them in silence on their way out.
// Measuring costs time for each packet, so radios with the usual MTU are spared it.
func (s Snapshot) oversize() (rules []of.FlowMod) {
	const ethernetHeader = 14
	for _, r := range s.Radios {
		if r.MTU == usualMTU {
			continue
		}
		measure := of.CheckLarger(uint16(min(r.MTU+ethernetHeader, math.MaxUint16)), regSize)
		rules = append(rules,
			rule(tableClassify, priorityOversize, append(r.toUs(), regSize.Is(0)), of.Apply(set(regSize, sizeFits), measure, of.Resubmit(tableClassify))),
			rule(tableClassify, priorityOversize, append(r.toUs(), regSize.Is(sizeTooLarge)), toKernel))
	}
	return rules
}
