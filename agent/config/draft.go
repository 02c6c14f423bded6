package config

import (
	"errors"
	"strings"
)

// ParseDraft is [Parse] for text that a program has made. Its faults name no line, since nobody could look one up.
func ParseDraft(data []byte) (Config, error) {
	const name = "draft"
	c, err := Parse(name, data)
	if err == nil {
		return c, nil
	}
	var b strings.Builder
	for line := range strings.Lines(err.Error()) {
		if rest, ok := strings.CutPrefix(line, name+":"); ok {
			line = strings.TrimPrefix(strings.TrimLeft(rest, "0123456789"), ":")
		}
		b.WriteString(strings.TrimLeft(line, " "))
	}
	return c, errors.New(b.String())
}
