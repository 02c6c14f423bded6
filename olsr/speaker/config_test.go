package speaker

import (
	"net/netip"
	"strings"
	"testing"
	"time"
)

func TestBadConfigIsRefused(t *testing.T) {
	mesh := []string{"mesh0"}
	for want, cfg := range map[string]Config{
		"0 interfaces":       {},
		`"../all"`:           {Interfaces: []string{"../all"}},
		"1 to 15 bytes":      {Interfaces: []string{"sixteen-letters0"}},
		"listed twice":       {Interfaces: []string{"a", "a"}},
		"table -1":           {Interfaces: mesh, Table: -1},
		"HNA ::/0":           {Interfaces: mesh, HNA: []netip.Prefix{netip.MustParsePrefix("::/0")}},
		"at most 1024":       {Interfaces: mesh, HNA: make([]netip.Prefix, maxHNA+1)},
		"hello interval -1s": {Interfaces: mesh, HelloInterval: -time.Second},
		"hello validity 20s": {Interfaces: mesh, HelloInterval: time.Minute},
		"TC validity 2h":     {Interfaces: mesh, TCValidity: 2 * time.Hour},
	} {
		if _, err := cfg.protocol(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error %v, want one with %q", err, want)
		}
	}
}
