package value

import (
	"fmt"
	"testing"
	"time"
)

func check[T any](t *testing.T, read func(string) (T, bool), cases map[string]string) {
	t.Helper()
	for text, want := range cases {
		got := "refused"
		if v, ok := read(text); ok {
			got = fmt.Sprint(v)
		}
		if got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestDuration(t *testing.T) {
	check(t, Duration, map[string]string{
		"500ms": "500ms", "2h30m": "2h30m0s", "1d": "24h0m0s", "1D 12H": "36h0m0s", "5 min": "5m0s", "1.5": "1.5s", "010": "10s", "0": "0s",
		"\u00a03s\r": "3s", "2 hours 5 seconds": "2h0m5s", "-3s": "-3s",
		"": "refused", "s": "refused", "1h30": "refused", "1,5s": "refused", "1..2": "refused", "3 weeks": "refused", "999999d": "refused", "inf": "refused",
	})
}

func TestNumber(t *testing.T) {
	check(t, Number, map[string]string{"010": "10", "2.5\r": "2.5", "1e3": "1000", "2,5": "refused", "0x10": "refused", "NaN": "refused", "": "refused"})
}

func TestNetwork(t *testing.T) {
	check(t, Network, map[string]string{
		"10.0.0.1": "10.0.0.1/32", " 10.0.0.1/16 ": "10.0.0.1/16", "10.0.0.0 255.255.0.0": "10.0.0.0/16", "10.0.0.0/255.255.255.240": "10.0.0.0/28",
		"0.0.0.0 0.0.0.0": "0.0.0.0/0",
		"10.0.0.0 16":     "refused", "10.0.0.0 255.0.255.0": "refused", "10.0.0.1 10.0.0.2": "refused", "10.0.0.0/33": "refused", "fd00::/8": "refused", "": "refused",
		"10.0.0.0/": "refused", "10.0.0.0/8/8": "refused",
	})
}

func TestItems(t *testing.T) {
	check(t, func(text string) ([]string, bool) { return Items(text), true }, map[string]string{
		"10.0.0.1, 10.0.0.2":                      "[10.0.0.1 10.0.0.2]",
		"10.0.0.0 255.255.0.0 10.1.0.0 255.0.0.0": "[10.0.0.0/255.255.0.0 10.1.0.0/255.0.0.0]",
		"10.0.0.0/8 255.255.0.0":                  "[10.0.0.0/8 255.255.0.0]",
		"10.0.0.1 0.0.0.0":                        "[10.0.0.1 0.0.0.0]",
	})
}

func TestPorts(t *testing.T) {
	check(t, ReadPorts, map[string]string{
		"22": "[22]", "22, 80": "[22 80]", "8000-8002": "[8000 8001 8002]", "5 : 6": "[5 6]", "065535": "[65535]",
		"": "refused", "0": "refused", "65536": "refused", "9-8": "refused", "1-2-3": "refused", "-5": "refused", "5-": "refused", "22,": "refused", "ssh": "refused",
		"1-65535,1": "refused",
	})
}

func FuzzValues(f *testing.F) {
	for _, text := range []string{"1d 2h", "10.0.0.0 255.0.0.0", "22,80-90", "2.5"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if d, ok := Duration(text); ok {
			if again, _ := Duration(d.String()); again != d {
				t.Errorf("%q is %s, and that is %s", text, d, again)
			}
		}
		if d, err := time.ParseDuration(text); err == nil {
			if got, ok := Duration(text); !ok || got != d {
				t.Errorf("%q is %s to Go, and here %s", text, d, got)
			}
		}
		if p, ok := Network(text); ok {
			if again, _ := Network(p.String()); again != p || len(Items(text)) > 2 {
				t.Errorf("%q is %s, and that is %s", text, p, again)
			}
		}
		if ports, ok := ReadPorts(text); ok && (len(ports) == 0 || len(ports) > 65535) {
			t.Errorf("%q has %d ports", text, len(ports))
		}
	})
}
