package bench

import (
	"math/rand/v2"
	"testing"
)

func TestSeededCityIsOneMesh(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	got, err := city(seededMesh(rng), rng)
	if err != nil {
		t.Fatal(err)
	}
	if parts := got.Partitions(); len(parts) != 1 || len(parts[0]) != citySize || len(got.Links) != leipzigLinks+citySize-leipzigNodes {
		t.Errorf("%d parts, the largest of %d routers, and %d links", len(parts), len(parts[0]), len(got.Links))
	}
}
