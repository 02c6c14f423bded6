package openflow

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestOverlapsAndCoversAgreeWithThePackets(t *testing.T) {
	rng, ids := rand.New(rand.NewPCG(1, 0)), []FieldID{FieldIPv4Src, FieldIPv4Dst}
	random := func() (m Match) {
		for _, id := range ids {
			if rng.IntN(3) > 0 {
				m = append(m, id.Masked(rng.Uint64N(4), rng.Uint64N(4)))
			}
		}
		return m
	}
	matches := func(m Match, packet uint64) bool {
		return !slices.ContainsFunc(m, func(f Field) bool { return packet>>(2*slices.Index(ids, f.ID))&number(f.Mask) != f.Uint() })
	}
	for range 2000 {
		a, b := random(), random()
		overlaps, covers := false, true
		for packet := range uint64(16) {
			overlaps = overlaps || matches(a, packet) && matches(b, packet)
			covers = covers && (matches(a, packet) || !matches(b, packet))
		}
		if a.Overlaps(b) != overlaps || a.Covers(b) != covers {
			t.Fatalf("%s and %s: want overlaps %t and covers %t", a, b, overlaps, covers)
		}
	}
}

// Open vSwitch prints the same whether they are there or not.
func TestTableFeaturesDescribeTheTableMissRule(t *testing.T) {
	const head = 64
	var e encoder
	TableFeatures{}.encodeEntry(&e)
	var got []uint16
	for d := newDecoder(e.b[head:]); d.more(); {
		got = append(got, d.u16())
		n := int(d.u16())
		d.skip(n - 4 + padding(n))
	}
	if want := []uint16{0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 13, 14, 15}; !slices.Equal(got, want) {
		t.Errorf("the properties are %v, want %v", got, want)
	}
}
