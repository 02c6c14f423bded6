// Package bitrate reads and writes rates such as "4mbit".
package bitrate

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"o2o/internal/value"
)

// A Rate is in bit/s. Zero means none.
type Rate int64

// Units of Rate.
const (
	Kbit Rate = 1000
	Mbit      = 1000 * Kbit
	Gbit      = 1000 * Mbit
)

var units = [...]struct {
	name string
	size Rate
}{{"gbit", Gbit}, {"mbit", Mbit}, {"kbit", Kbit}}

// Check fails for a rate that no link of a mesh has.
func (r Rate) Check() error {
	if r != 0 && (r < 8*Kbit || r > 10*Gbit) {
		return errors.New("must be from 8kbit to 10gbit")
	}
	return nil
}

// UnmarshalText reads a rate such as "4mbit", "1.5 Mbit/s", "2Mbps" or "54Mb/s". It refuses "2MB/s", which is in bytes.
func (r *Rate) UnmarshalText(text []byte) error {
	s := strings.TrimSpace(string(text))
	if strings.HasSuffix(s, "B/s") || strings.HasSuffix(s, "Bps") {
		return errors.New("looks like bytes a second; give bits, such as 8mbit for 1MB/s")
	}
	s = value.Word(s)
	for _, spelling := range []string{"bit/s", "bits/s", "bits", "bps", "b/s"} {
		if before, ok := strings.CutSuffix(s, spelling); ok {
			s = before + "bit"
		}
	}
	for _, unit := range units {
		number, hasUnit := strings.CutSuffix(s, unit.name)
		if v, ok := value.Number(number); hasUnit && ok && v > 0 {
			*r = max(1, Rate(math.Round(min(v, 1e9)*float64(unit.size))))
			return r.Check()
		}
	}
	return errors.New("must be a number above 0 with kbit, mbit or gbit, such as 4mbit")
}

func (r Rate) String() string {
	unit := units[0]
	for _, unit = range units {
		if r >= unit.size {
			break
		}
	}
	return strconv.FormatFloat(float64(r)/float64(unit.size), 'f', -1, 64) + unit.name
}

// MarshalText writes what UnmarshalText reads, unless the rate is zero.
func (r Rate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }
