package o2o

import of "o2o/ovs/openflow"

const priorityIPsec = 410 // in classify

// ipsec hands the kernel what its IPsec policies may cover, before any controller's rule can send that on in clear.
func (s Snapshot) ipsec() (rules []of.FlowMod) {
	for _, selector := range s.SRAM.ipsec {
		match := of.Match{isIPv4}
		if selector.From.Bits() > 0 {
			match = append(match, of.FieldIPv4Src.In(selector.From))
		}
		if selector.To.Bits() > 0 {
			match = append(match, of.FieldIPv4Dst.In(selector.To))
		}
		for _, r := range s.Radios {
			rules = append(rules, rule(tableClassify, priorityIPsec, append(of.Match{inPort(r.Port)}, match...), toKernel))
		}
	}
	return rules
}
