package neverworse

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"o2o/lab"
)

func TestDrawnMeshesReplay(t *testing.T) {
	drawn := map[string]int{}
	for seed := range uint64(100) {
		m := Draw(seed + 1)
		for _, name := range m.Flaws {
			drawn[name]++
		}
		file := m.Topology.YAML() + "...\n"
		read, err := lab.Parse(m.Name, []byte(file))
		if err := errors.Join(err, m.Check()); err != nil || !reflect.DeepEqual(read, m.Topology) {
			t.Fatalf("%s does not read as it was drawn: %v\n%s", m.Name, err, file)
		}
		if _, err := lab.Parse(m.Name, []byte(withoutO2O(read).YAML())); err != nil {
			t.Fatalf("with OLSR alone: %v", err)
		}
		if !reflect.DeepEqual(m, Draw(seed+1)) {
			t.Fatalf("%s gives two meshes", m.Name)
		}
	}
	for _, f := range slices.Concat(flaws(), quirks()) {
		if drawn[f.name] < 5 {
			t.Errorf("%d of 100 meshes have the flaw %q", drawn[f.name], f.name)
		}
	}
}

func TestTiesAreRefused(t *testing.T) {
	const square = `
nodes:
  - {name: a, lan: 192.168.1.1/24, routes: [%]}
  - {name: b, uplink: {rate: 1mbit, fair: true, nat: true}}
  - {name: c, uplink: {rate: 1mbit, fair: true, nat: true}}
  - {name: pc, kind: host, router: a}
  - {name: internet, kind: internet}
links: [{a: a, b: b}, {a: a, b: c}, {a: b, b: c}]
trial: {clients: [{host: pc}], controllers: [{router: a}], cut: [a, c]}
`
	for routes, want := range map[string]string{
		"":                        "a has equal ways to the Internet, through b and c",
		"{to: 0.0.0.0/0, via: c}": "after the cut: OLSR has no way from a to the Internet",
		"{to: 0.0.0.0/0, via: b}": "",
	} {
		topology, err := lab.Parse("t.yaml", []byte(strings.Replace(square, "%", routes, 1)))
		if err != nil {
			t.Fatal(err)
		}
		if err := (Mesh{Topology: topology}).Check(); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("routes %q: got %v, want %q", routes, err, want)
		}
	}
}

func harms(clients ...pair) (found []Harm) {
	for _, f := range judge(clients).Findings {
		found = append(found, f.Harm)
	}
	return found
}

func TestJudgeConnections(t *testing.T) {
	failed := errors.New("failed")
	works, unopened := attempt{opened: true}, attempt{err: failed}
	by := func(gateway string) attempt { return attempt{opened: true, counted: true, gateway: gateway} }
	reset := attempt{opened: true, held: true, busy: true, err: failed}
	quietReset := attempt{opened: true, held: true, err: failed}
	for name, c := range map[string]struct {
		alone, o2o [2]attempt
		wavered    bool
		want       []Harm
	}{
		"the same":                 {[2]attempt{works, unopened}, [2]attempt{works, unopened}, false, nil},
		"one gained and one lost":  {[2]attempt{works, unopened}, [2]attempt{unopened, works}, false, []Harm{Lost}},
		"stalled":                  {[2]attempt{works}, [2]attempt{{opened: true, err: failed}}, false, []Harm{Incomplete}},
		"reset":                    {[2]attempt{works}, [2]attempt{reset}, false, []Harm{Broken}},
		"reset in both":            {[2]attempt{reset}, [2]attempt{reset}, false, nil},
		"reset while OLSR wavered": {[2]attempt{works}, [2]attempt{reset}, true, nil},
		"though it was quiet then": {[2]attempt{works}, [2]attempt{quietReset}, true, []Harm{Broken}},
		"another address":          {[2]attempt{by("a"), by("a")}, [2]attempt{by("b"), by("b")}, false, nil},
		"two addresses":            {[2]attempt{by("a"), by("a")}, [2]attempt{by("a"), by("b")}, false, []Harm{Addresses}},
	} {
		if got := harms(pair{
			alone: record{attempts: map[string]attempt{"1": c.alone[0], "2": c.alone[1]}},
			o2o:   record{attempts: map[string]attempt{"1": c.o2o[0], "2": c.o2o[1]}, wavered: c.wavered},
		}); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestJudgeGoodput(t *testing.T) {
	client := func(alone, o2o lab.Rate, uplink string) pair {
		return pair{alone: record{goodput: [rounds]lab.Rate{alone}}, o2o: record{goodput: [rounds]lab.Rate{o2o}, uplink: [rounds]string{uplink}}}
	}
	for name, c := range map[string]struct {
		clients []pair
		slower  int
	}{
		"90%":                         {[]pair{client(100, 90, "a")}, 0},
		"89%":                         {[]pair{client(100, 89, "a")}, 1},
		"shares with one that gained": {[]pair{client(100, 50, "a"), client(0, 50, "a")}, 0},
		"shares unfairly":             {[]pair{client(100, 40, "a"), client(0, 60, "a")}, 1},
		"shares with one that didn't": {[]pair{client(100, 50, "a"), client(50, 50, "a")}, 1},
		"one gained elsewhere":        {[]pair{client(100, 50, "a"), client(0, 50, "b")}, 1},
		"both lost":                   {[]pair{client(100, 50, "a"), client(100, 50, "a")}, 2},
	} {
		if got := harms(c.clients...); len(got) != c.slower {
			t.Errorf("%s: got %q, want %d", name, got, c.slower)
		}
	}
}
