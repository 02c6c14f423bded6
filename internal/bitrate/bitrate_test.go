package bitrate

import "testing"

func TestRead(t *testing.T) {
	for text, want := range map[string]Rate{
		"4mbit": 4 * Mbit, "1.5 Mbit/s": 1500 * Kbit, "8kbit": 8 * Kbit, "10GBIT": 10 * Gbit,
		"2Mbps": 2 * Mbit, "54Mb/s": 54 * Mbit, "500 kbps": 500 * Kbit, "1\u00a0Gbits/s": Gbit, "2MB/s": 0, "2MBps": 0,
		"": 0, "4": 0, "4mb": 0, "0mbit": 0, "-1mbit": 0, "nanmbit": 0, "infmbit": 0, "1e-9kbit": 0, "7kbit": 0, "11gbit": 0,
	} {
		var got Rate
		if err := got.UnmarshalText([]byte(text)); (err == nil) != (want != 0) || err == nil && got != want {
			t.Errorf("%q gives %d, %v; want %d", text, got, err, want)
		}
	}
}

func FuzzRate(f *testing.F) {
	f.Add("4mbit")
	f.Add("1.000001 Gbit/s")
	f.Fuzz(func(t *testing.T, text string) {
		var r, again Rate
		if r.UnmarshalText([]byte(text)) != nil {
			return
		}
		if err := again.UnmarshalText([]byte(r.String())); err != nil || again != r {
			t.Errorf("%q is %d, is written as %s and comes back as %d, %v", text, r, r, again, err)
		}
	})
}
