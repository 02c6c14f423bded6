package speaker

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"o2o/internal/olsr/wire"
	"o2o/olsr/speaker/internal/core"
)

// Config holds a speaker's settings. Only Interfaces is required.
type Config struct {
	// Interfaces are the mesh interfaces. The first gives the main address.
	Interfaces []string
	// HNA lists the networks to announce. A gateway announces 0.0.0.0/0.
	HNA []netip.Prefix
	// A zero timer means olsrd's default. MID and HNA follow TC.
	HelloInterval, HelloValidity, TCInterval, TCValidity time.Duration
	// Table is the kernel table for the routes; 0 means main.
	Table int
	// JSONInfo is the address to serve jsoninfo on; "" means none.
	JSONInfo string
	// Log receives changes and faults; nil means logrus's standard logger.
	Log logrus.FieldLogger
}

// olsrd's timers.
const (
	defaultHelloInterval = 2 * time.Second
	defaultHelloValidity = 20 * time.Second
	defaultTCInterval    = 5 * time.Second
	defaultTCValidity    = 300 * time.Second
)

const (
	minInterval   = 10 * time.Millisecond
	maxInterfaces = 64
	maxHNA        = 1024
)

// protocol checks c, and returns the protocol's part with the defaults filled in.
func (c Config) protocol() (core.Config, error) {
	if err := checkInterfaces(c.Interfaces); err != nil {
		return core.Config{}, err
	}
	if c.Table < 0 || int64(c.Table) > math.MaxUint32 {
		return core.Config{}, fmt.Errorf("table %d: must be 0 to %d", c.Table, uint32(math.MaxUint32))
	}
	if len(c.HNA) > maxHNA {
		return core.Config{}, fmt.Errorf("%d HNA networks: at most %d are allowed", len(c.HNA), maxHNA)
	}
	p := core.Config{
		Primary:       c.Interfaces[0],
		HelloInterval: cmp.Or(c.HelloInterval, defaultHelloInterval),
		HelloValidity: cmp.Or(c.HelloValidity, defaultHelloValidity),
		TCInterval:    cmp.Or(c.TCInterval, defaultTCInterval),
		TCValidity:    cmp.Or(c.TCValidity, defaultTCValidity),
	}
	for _, prefix := range c.HNA {
		if !prefix.IsValid() || !prefix.Addr().Is4() {
			return core.Config{}, fmt.Errorf("HNA %s: must be an IPv4 prefix", prefix)
		}
		if !slices.Contains(p.HNA, prefix.Masked()) {
			p.HNA = append(p.HNA, prefix.Masked())
		}
	}
	return p, cmp.Or(checkTimers("hello", p.HelloInterval, p.HelloValidity), checkTimers("TC", p.TCInterval, p.TCValidity))
}

func checkInterfaces(names []string) error {
	if len(names) == 0 || len(names) > maxInterfaces {
		return fmt.Errorf("%d interfaces: must be 1 to %d", len(names), maxInterfaces)
	}
	for i, name := range names {
		if name == "" || name == "." || name == ".." || len(name) >= unix.IFNAMSIZ || strings.ContainsAny(name, "/: \t\r\n\x00") {
			return fmt.Errorf("interface %q: must be 1 to %d bytes without slash, colon or white space", name, unix.IFNAMSIZ-1)
		}
		if slices.Contains(names[:i], name) {
			return fmt.Errorf("interface %q: listed twice", name)
		}
	}
	return nil
}

func checkTimers(name string, interval, validity time.Duration) error {
	if interval < minInterval {
		return fmt.Errorf("%s interval %s: must be at least %s", name, interval, minInterval)
	}
	if validity <= interval || validity > wire.MaxTime {
		return fmt.Errorf("%s validity %s: must be longer than the interval (%s) and at most %s", name, validity, interval, wire.MaxTime)
	}
	return nil
}
