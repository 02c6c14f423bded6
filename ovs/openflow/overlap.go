package openflow

// mask returns one byte of the field's mask.
func (f Field) mask(i int) byte {
	if f.Mask == nil {
		return 0xff
	}
	return f.Mask[i]
}

// Overlaps reports whether some packet could match both m and other.
func (m Match) Overlaps(other Match) bool {
	for _, f := range m {
		g, both := other.Get(f.ID)
		if !both || len(f.Value) != len(g.Value) {
			continue
		}
		for i := range f.Value {
			if (f.Value[i]^g.Value[i])&f.mask(i)&g.mask(i) != 0 {
				return false
			}
		}
	}
	return true
}

// Covers reports whether m matches every packet that other does.
func (m Match) Covers(other Match) bool {
	for _, f := range m {
		g, _ := other.Get(f.ID)
		for i := range f.Value {
			if f.mask(i) != 0 && (len(g.Value) != len(f.Value) || f.mask(i)&^g.mask(i) != 0) {
				return false
			}
		}
	}
	return m.Overlaps(other)
}
