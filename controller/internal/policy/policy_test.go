package policy

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"o2o/internal/ipproto"
)

const sample = `policies:
  - name: ssh
    source: 192.168.1.0/24
    destination: 192.168.2.0/24
    protocol: tcp
    ports: [22, 2222]
    path: [10.0.0.1, 10.0.0.3, 10.0.0.2]
`

var prefix, address = netip.MustParsePrefix, netip.MustParseAddr

func TestParse(t *testing.T) {
	want := []Policy{{
		Name: "ssh", Source: prefix("192.168.1.0/24"), Destination: prefix("192.168.2.0/24"), Protocol: ipproto.TCP, Ports: []int{22, 2222},
		Path: []netip.Addr{address("10.0.0.1"), address("10.0.0.3"), address("10.0.0.2")}, Line: 2,
	}}
	for _, text := range []string{sample, "\uFEFF" + strings.ReplaceAll(sample, "\n", "\r\n"), strings.Replace(sample, "tcp", "6", 1), strings.Replace(sample, "tcp", "TCP", 1)} {
		if got, err := Parse("f", []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v, %v", text, got, err)
		}
	}
	example, err := os.ReadFile("../../../examples/policies.yaml")
	if policies, parseErr := Parse("example", example); err != nil || parseErr != nil || len(policies) == 0 {
		t.Errorf("the example gives %v, %v, %v", policies, err, parseErr)
	}
}

func TestParseErrors(t *testing.T) {
	for _, c := range []struct{ from, to, want string }{
		{sample, "", "f:1: there is no list of policies"},
		{sample, "policies:\n", "f:1: there is no list of policies"},
		{"ssh", "a; reboot", `f:2: policies[0].name: "a; reboot" must be`},
		{"ports", "port", `f:6: policies[0]: unknown key "port"`},
		{"1.0/24", "1.1/24", "f:3: policies[0].source: 192.168.1.1/24 has host bits"},
		{"192.168.1.0/24", "fd00::/64", "f:3: policies[0].source: fd00::/64 must be IPv4"},
		{"192.168.2.0/24", "", "f:4: policies[0].destination: must be given"},
		{"192.168.2.0/24", "0.0.0.0/0", "f:4: policies[0].destination: 0.0.0.0/0 must be a network that one router announces"},
		{"192.168.2.0/24", "192.168.0.0/16", "f:4: policies[0].destination: 192.168.0.0/16 overlaps the source"},
		{"tcp", "ssh", `f:5: policies[0].protocol: "ssh" must be tcp`},
		{"tcp", "icmp", "f:6: policies[0].ports: needs protocol tcp or udp"},
		{"2222", "0", "f:6: policies[0].ports[1]: \"0\" must be from 1"},
		{"2222", "22", "f:6: policies[0].ports: 22 must be listed once"},
		{"[22, 2222]", "8000-8040", "f:6: policies[0].ports: must list 1 to 32 ports, since each takes a rule, and has 41"},
		{"[22, 2222]", "", "f:6: policies[0].ports: is empty"},
		{"tcp\n    ports: [22, 2222]", "~", "f:5: policies[0].protocol: is empty"},
		{"22, 2222", "", "f:6: policies[0].ports: must list 1 to 32"},
		{"2222]", "2, 3, 4, 5, 6]\n    source_ports: [1, 2, 3, 4, 5, 6]", "f:2: policies[0]: its ports take 36 rules"},
		{"10.0.0.3", "10.0.0.1", "f:7: policies[0].path[1]: must be a router's IPv4 address, and listed once"},
		{", 10.0.0.3, 10.0.0.2", "", "f:7: policies[0].path: must list 2 to 16"},
		{sample, sample + sample[len("policies:\n"):], `f:8: policies[1].name: "ssh" is taken`},
		{sample, "policies:\n" + strings.Repeat("- {}\n", maxPolicies+1), "f:2: policies: has 1025 items"},
	} {
		if _, err := Parse("f", []byte(strings.Replace(sample, c.from, c.to, 1))); err == nil || !strings.HasPrefix(err.Error(), c.want) {
			t.Errorf("with %.30q: got %v, want %s", c.to, err, c.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(sample))
	f.Fuzz(func(t *testing.T, data []byte) {
		policies, err := Parse("f", data)
		if err != nil && !strings.HasPrefix(err.Error(), "f:") {
			t.Errorf("%q: %v", data, err)
		}
		for _, p := range policies {
			if rules := entryRules(p, 0, &aliasPath{alias: p.Destination, next: p.Path[1]}); p.Line < 1 || len(rules) < 1 || len(rules) > maxMatches {
				t.Errorf("%+v has %d rules", p, len(rules))
			}
		}
	})
}

func randomPrefix(rng *rand.Rand, first string, shortest int) netip.Prefix {
	return netip.PrefixFrom(address(fmt.Sprint(first, rng.IntN(256))), shortest+rng.IntN(33-shortest)).Masked()
}

func TestTheEarliestMatchingPolicyRanksHighest(t *testing.T) {
	for seed := range uint64(200) {
		rng, policies := rand.New(rand.NewPCG(seed, 0)), make([]Policy, 12)
		for i := range policies {
			p := &policies[i]
			p.Source, p.Destination = randomPrefix(rng, "10.1.0.", 20), randomPrefix(rng, "10.2.0.", 20)
			if p.Protocol = []ipproto.Number{0, ipproto.TCP, ipproto.UDP}[rng.IntN(3)]; p.Protocol != 0 {
				p.Ports, p.SourcePorts = [][]int{nil, {1}, {2}, {1, 2}}[rng.IntN(4)], [][]int{nil, {1}, {2}}[rng.IntN(3)]
			}
		}
		depth := depths(policies)
		for range 100 {
			src, dst := randomPrefix(rng, "10.1.0.", 32).Addr(), randomPrefix(rng, "10.2.0.", 32).Addr()
			kind, port, sourcePort, above := []ipproto.Number{ipproto.ICMP, ipproto.TCP, ipproto.UDP}[rng.IntN(3)], 1+rng.IntN(2), 1+rng.IntN(2), -1
			for i, p := range policies {
				if p.Source.Contains(src) && p.Destination.Contains(dst) && (p.Protocol == 0 || p.Protocol == kind) &&
					(p.Ports == nil || slices.Contains(p.Ports, port)) && (p.SourcePorts == nil || slices.Contains(p.SourcePorts, sourcePort)) {
					if depth[i] <= above {
						t.Fatalf("seed %d: policy %d has depth %d, after one with %d", seed, i, depth[i], above)
					}
					above = depth[i]
				}
			}
		}
	}
}

func TestFindRoomAgainstBruteForce(t *testing.T) {
	for seed := range uint64(2000) {
		rng, net := rand.New(rand.NewPCG(seed, 0)), []string{"198.18.0.", "255.255.255."}[seed%2]
		pool, last, bits := netip.PrefixFrom(address(net+"128"), 25), randomPrefix(rng, net, 26), 24+rng.IntN(9)
		var taken, free []netip.Prefix
		for range rng.IntN(8) {
			taken = append(taken, randomPrefix(rng, net, 24+rng.IntN(5)))
		}
		for a := pool.Addr(); pool.Contains(a) && bits >= pool.Bits(); a = a.Next() {
			if p := netip.PrefixFrom(a, bits); p == p.Masked() && !slices.ContainsFunc(taken, p.Overlaps) {
				free = append(free, p)
			}
		}
		slices.SortFunc(taken, inOrder)
		var want netip.Prefix
		if len(free) > 0 {
			want = free[max(0, slices.IndexFunc(free, func(p netip.Prefix) bool { return last.Addr().Less(p.Addr()) && !last.Contains(p.Addr()) }))]
		}
		if got, ok := findRoom(pool, bits, last, taken); got != want || ok != want.IsValid() {
			t.Fatalf("seed %d: a /%d after %s beside %v: got %s, want %s", seed, bits, last, taken, got, want)
		}
	}
}

func TestDamagedBook(t *testing.T) {
	good := Alias{Prefix: prefix("198.18.0.0/24"), Destination: prefix("192.168.2.0/24")}
	for i, aliases := range [][]Alias{
		{good}, {good, good}, {{}}, {{Prefix: good.Prefix}}, {{Prefix: good.Prefix, Destination: prefix("fd00::/24")}},
		{{Prefix: good.Prefix, Destination: good.Destination, Routers: []netip.Addr{{}}}},
	} {
		if err := (Book{Aliases: aliases}).Check(); (err == nil) != (i == 0) {
			t.Errorf("%+v: got %v", aliases, err)
		}
	}
}

func FuzzBook(f *testing.F) {
	f.Add(`{"aliases": [{"prefix": "198.19.0.0/24", "destination": "192.168.2.0/24", "path": ["10.0.0.1", "10.0.0.2"]}], "last": "198.19.0.0/24"}`)
	f.Fuzz(func(t *testing.T, text string) {
		var b Book
		if json.Unmarshal([]byte(text), &b) != nil || b.Check() != nil {
			return
		}
		taken := slices.SortedFunc(maps.Keys(byPrefix(b)), inOrder)
		pool := netip.MustParsePrefix("198.19.0.0/16")
		if p, ok := findRoom(pool, 24, b.Last, taken); ok && (!pool.Contains(p.Addr()) || slices.ContainsFunc(taken, p.Overlaps)) {
			t.Errorf("%s is not free beside %v", p, taken)
		}
	})
}
