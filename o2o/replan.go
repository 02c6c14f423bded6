package o2o

import "reflect"

// Replan is Plan(s), where r is Plan(old). If only routes have changed, it spares the work for all other rules.
func (r Rules) Replan(old, s Snapshot) Rules {
	if old.SRAM == nil || !reflect.DeepEqual(old.withoutRoutes(), s.withoutRoutes()) {
		return Plan(s)
	}
	r.sram = s.SRAM
	return r
}

func (s Snapshot) withoutRoutes() Snapshot {
	s.SRAM = new(*s.SRAM)
	s.SRAM.entries = nil
	return s
}
