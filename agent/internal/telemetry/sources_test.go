package telemetry

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	of "o2o/ovs/openflow"
)

const (
	netDev  = "Inter-| Receive\n face |bytes\n wlan0:12345678901 2 3 4 0 0 0 0 5 6 7 8 0 0 0 0\n  cut: 1 2\n"
	meminfo = "MemTotal:   1000 kB\nMemFree:  10 kB\nMemAvailable:    250 kB\n"
)

func TestProcFiles(t *testing.T) {
	want := of.RadioReport{RxBytes: 12345678901, RxPackets: 2, TxBytes: 5, TxPackets: 6, Errors: 10, Drops: 12}
	if got := parseDevices(netDev); len(got) != 1 || got["wlan0"] != want {
		t.Errorf("devices are %+v", got)
	}
	if got := memoryUsed(meminfo); got != 75 {
		t.Errorf("memory is %d%%", got)
	}
	var s system
	got := []uint8{s.cpu("cpu  10 0 10 70 10 0 0 0 9 9\ncpu0 1"), s.cpu("garbled"), s.cpu("cpu  40 0 10 80 10 0 60 0 9 9\n")}
	if !slices.Equal(got, []uint8{20, 0, 90}) {
		t.Errorf("the processor is %v%%", got)
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestBatteryFile(t *testing.T) {
	dir := t.TempDir()
	file, pipe := filepath.Join(dir, "level"), filepath.Join(dir, "pipe")
	for text, want := range map[string]int{
		"0": 0, "100\n": 100, "\ufeff 24.9 %\r\n": 24, "": -1, "101": -1, "-1": -1, "NaN": -1, "low": -1, "2 4": -1, strings.Repeat("0", 70) + "x": -1,
	} {
		write(t, file, text)
		if got, err := readLevel(file); (err != nil) != (want < 0) || err == nil && int(got) != want {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
	if err := unix.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{pipe, dir, filepath.Join(dir, "missing")} {
		if got, err := readLevel(path); err == nil {
			t.Errorf("%s gives %d", path, got)
		}
	}
}

func TestPowerSupplies(t *testing.T) {
	dir := t.TempDir()
	for _, file := range strings.Fields(`a/type=Battery a/capacity=20 b/type=Battery b/capacity=40 b/scope=System mains/type=Mains mains/capacity=100
		mouse/type=Battery mouse/scope=Device mouse/capacity=1 bay/type=Battery bay/present=0 bay/capacity=0 mute/type=Battery`) {
		name, text, _ := strings.Cut(file, "=")
		write(t, filepath.Join(dir, name), text+"\n")
	}
	if got, err := new(supplies).read(dir, "", time.Now()); got != 30 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
	if got, err := new(supplies).read(dir, NoBattery, time.Now()); err == nil {
		t.Errorf("with none: got %d", got)
	}
}

func TestLevelOutlastsAGarbledFileForAWhile(t *testing.T) {
	var b battery
	start := time.Unix(1000, 0)
	b.take("/f", 20, nil, start)
	for _, c := range []struct {
		after         time.Duration
		known, faulty bool
	}{{time.Second, true, false}, {faultyAfter, true, true}, {levelHolds, false, true}} {
		b.take("/f", 0, errNoLevel, start.Add(c.after))
		if level, known, problem := b.state(start.Add(c.after)); known != c.known || known && level != 20 || (problem != "") != c.faulty {
			t.Errorf("after %s: %d, %t, %q", c.after, level, known, problem)
		}
	}
}

func stationMessage() []byte {
	info := nl.NewRtAttr(unix.NL80211_ATTR_STA_INFO|unix.NLA_F_NESTED, nil)
	info.AddRtAttr(unix.NL80211_STA_INFO_SIGNAL_AVG, []byte{256 - 71})
	info.AddRtAttr(unix.NL80211_STA_INFO_SIGNAL, []byte{256 - 90})
	info.AddRtAttr(unix.NL80211_STA_INFO_TX_BITRATE, nil).AddRtAttr(unix.NL80211_RATE_INFO_BITRATE32, nl.Uint32Attr(722))
	return slices.Concat(make([]byte, unix.GENL_HDRLEN), nl.NewRtAttr(unix.NL80211_ATTR_MAC, []byte{2, 0, 0, 0, 0, 7}).Serialize(), info.Serialize())
}

func TestStations(t *testing.T) {
	mac, s, ok := parseStation(stationMessage())
	if !ok || mac[5] != 7 || s != (station{signal: -71, bitRate: 72_200}) {
		t.Errorf("got %x, %+v, %t", mac, s, ok)
	}
	var before map[[6]byte]station
	for _, want := range []station{{signal: -80}, {signal: -81, weak: true}, {signal: -76, weak: true}, {signal: -75}, {signal: -79}, {}} {
		now := map[[6]byte]station{mac: {signal: want.signal}}
		if markWeak(now, before, -80); now[mac] != want {
			t.Errorf("got %+v, want %+v", now[mac], want)
		}
		before = now
	}
}

func FuzzSources(f *testing.F) {
	for _, seed := range []string{netDev, meminfo, "cpu 1 2 3 4 5 6 7 8", "24.9 %", string(stationMessage())} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		parseDevices(text)
		level, _ := parseLevel(text)
		_, heard, _ := parseStation([]byte(text))
		if cpu := (&system{5, 5}).cpu(text); max(level, cpu, memoryUsed(text)) > 100 || heard.signal > 0 {
			t.Errorf("battery %d, processor %d, memory %d, signal %d", level, cpu, memoryUsed(text), heard.signal)
		}
	})
}
