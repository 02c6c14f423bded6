package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/xrash/smetrics"

	"o2o/internal/value"
	"o2o/openwrt/uci"
)

// MaxRadios is how many radios and cables one router can put in the switch.
const MaxRadios = 32

const maxFaults = 30

// reader collects every fault of a file, so that one round of editing mends it.
type reader struct {
	path   string
	faults []*uci.Error
}

func (r *reader) failf(line int, format string, args ...any) {
	r.faults = append(r.faults, &uci.Error{Path: r.path, Line: line, Reason: fmt.Sprintf(format, args...)})
}

// read turns the results of the UCI parser into a Config.
func read(path string, file uci.File, syntax error) (Config, error) {
	if syntax != nil && len(file) == 0 {
		return Config{}, syntax
	}
	r := reader{path: path}
	c := defaults()
	var agent *uci.Section
	var radios []uci.Section
	for _, s := range file {
		switch {
		case s.Type == "radio":
			radios = append(radios, s)
		case s.Type != "agent":
			r.failf(s.Line, "unknown section type %.40q%s", s.Type, suggest(s.Type, []string{"agent", "radio"}))
		case agent != nil:
			r.failf(s.Line, "a second agent section: move its options to the one on line %d", agent.Line)
		default:
			agent = &s
			r.agent(s, &c)
		}
	}
	// After a syntax error, what seems to be missing may only be unread.
	r.radios(radios, &c, syntax == nil)
	if err := errors.Join(syntax, r.err()); err != nil {
		return Config{}, err
	}
	if len(c.Radios) == 0 {
		return Config{}, fmt.Errorf("%s: no radio: add a \"config radio\" section with the options device and interface", path)
	}
	return c, nil
}

func (r *reader) err() error {
	slices.SortStableFunc(r.faults, func(a, b *uci.Error) int { return cmp.Compare(a.Line, b.Line) })
	var errs []error
	for i, f := range r.faults {
		if i == maxFaults {
			errs = append(errs, fmt.Errorf("%s: and %d more errors", r.path, len(r.faults)-i))
			break
		}
		errs = append(errs, f)
	}
	return errors.Join(errs...)
}

func (r *reader) agent(s uci.Section, c *Config) {
	before := len(r.faults)
	lines := r.section(s, agentOptions(c))
	if len(r.faults) == before && c.DeadAfter <= c.ProbeInterval {
		r.failf(cmp.Or(lines["dead_after"], lines["probe_interval"]),
			"option dead_after (%s) must be longer than probe_interval (%s), or an idle controller would count as dead",
			c.DeadAfter, c.ProbeInterval)
	}
	if len(r.faults) == before && len(c.Discover) > 0 && c.TLS == "" && !c.InsecureDiscovery {
		r.failf(lines["discover"], "option discover needs option tls, or anyone who announces an address there controls this router; "+
			"to accept that, set option insecure_discovery '1'")
	}
	if c.Rescan != 0 && c.Rescan < 100*time.Millisecond {
		r.failf(lines["rescan"], "option rescan (%s) must be at least 100ms, or 0 for never", c.Rescan)
	}
}

func (r *reader) radios(sections []uci.Section, c *Config, complete bool) {
	usedBy := map[string]string{c.Bridge: "the bridge"}
	for i, s := range sections {
		if i == MaxRadios {
			r.failf(s.Line, "too many radio sections: at most %d are allowed", MaxRadios)
			return
		}
		var radio Radio
		lines := r.section(s, radioOptions(&radio))
		for _, o := range []struct{ option, name, meaning string }{
			{"device", radio.Device, "the radio or cable, such as 'wlan0'"},
			{"interface", radio.Interface, "the internal port that o2o creates for it, such as 'mesh0'"},
		} {
			line := lines[o.option]
			switch {
			case line == 0 && complete:
				r.failf(s.Line, "radio section lacks option %s: %s", o.option, o.meaning)
			case o.name == "":
			case usedBy[o.name] != "":
				r.failf(line, "option %s %q: that name is already %s; each name may be used once", o.option, o.name, usedBy[o.name])
			default:
				usedBy[o.name] = fmt.Sprintf("the %s on line %d", o.option, line)
			}
		}
		c.Radios = append(c.Radios, radio)
	}
}

// section sets the options of s, and returns the last line that gave each a value.
func (r *reader) section(s uci.Section, options []option) map[string]int {
	lines := map[string]int{}
	for _, e := range s.Entries {
		i := slices.IndexFunc(options, func(o option) bool { return o.name == e.Name })
		if i < 0 {
			r.failf(e.Line, "unknown option %.40q in %s section%s", e.Name, s.Type, hint(e.Name, options))
			continue
		}
		o, text := options[i], strings.TrimSpace(e.Value)
		values := []string{text}
		switch {
		case text == "":
			continue
		case o.many:
			// "option" adds as "list" does. uci would keep only the last, and so lose a controller.
			values = value.Items(text)
		case e.List && lines[o.name] != 0:
			r.failf(e.Line, "option %s takes one value, and has one on line %d", o.name, lines[o.name])
			continue
		}
		lines[o.name] = e.Line
		for _, v := range values {
			if err := o.set(v); err != nil {
				r.failf(e.Line, "option %s %.60q: %v%s", o.name, v, err, typographyHint(v))
			}
		}
	}
	return lines
}

func typographyHint(value string) string {
	if strings.ContainsAny(value, "‘’“”") {
		return " (use plain ' quotes, not typographic ones)"
	}
	return ""
}

// hint says what an unknown option may have been meant to be.
func hint(name string, options []option) string {
	switch {
	case slices.Contains(names(agentOptions(&Config{})), name):
		return ": it belongs in the agent section"
	case slices.Contains(names(radioOptions(&Radio{})), name):
		return ": it belongs in a radio section"
	}
	return suggest(name, names(options))
}

func names(options []option) []string {
	all := make([]string, len(options))
	for i, o := range options {
		all[i] = o.name
	}
	return all
}

// suggest names the allowed word nearest to word, or all of them when none is near.
func suggest(word string, allowed []string) string {
	word = strings.ToLower(word[:min(len(word), 40)])
	distance := func(a string) int { return smetrics.WagnerFischer(word, a, 1, 1, 1) }
	best := slices.MinFunc(allowed, func(a, b string) int { return cmp.Compare(distance(a), distance(b)) })
	if distance(best) <= max(2, len(best)/3) {
		return fmt.Sprintf(": did you mean %q?", best)
	}
	return ": allowed are " + strings.Join(allowed, ", ")
}
