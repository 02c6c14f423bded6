// Package uci reads OpenWrt's configuration files and remembers the line of every value.
package uci

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
)

// maxSize bounds what a wrong path, such as a firmware image, can cost a small router.
const maxSize = 1 << 20

// File is the sections of one configuration file, in order of first appearance.
type File []Section

// Section is a "config" block. Blocks that share a name are one section.
type Section struct {
	Type    string
	Name    string // empty for an anonymous section
	Line    int
	Entries []Entry

	index   int // among the sections of its type
	headers []span
}

// Entry is one "option" or "list" statement as it was written.
type Entry struct {
	Name  string
	Value string
	List  bool
	Line  int

	at span
}

// span is where a statement stands in the decoded text.
type span struct{ start, end int }

// Error is a fault at one line of a file.
type Error struct {
	Path   string
	Line   int
	Reason string
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s:%d: %s", e.Path, e.Line, e.Reason)
}

// Load reads and parses the file at path. Its results are those of [Parse].
func Load(path string) (File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxSize+1))
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// OfType returns the sections of one type.
func (f File) OfType(name string) File {
	return slices.DeleteFunc(slices.Clone(f), func(s Section) bool { return s.Type != name })
}

// Find returns the section whose [Section.Ref] is ref.
func (f File) Find(ref string) (Section, bool) {
	i := slices.IndexFunc(f, func(s Section) bool { return s.Ref() == ref })
	if i < 0 {
		return Section{}, false
	}
	return f[i], true
}

// Ref is what the uci command calls the section: its name, or else @type[index].
func (s Section) Ref() string {
	if s.Name != "" {
		return s.Name
	}
	return fmt.Sprintf("@%s[%d]", s.Type, s.index)
}

// Values returns what uci would hold for an option: the last "option" statement
// that is not empty, followed by the "list" statements after it.
func (s Section) Values(name string) []string {
	var values []string
	for _, e := range s.Entries {
		switch {
		case e.Name != name:
		case e.List:
			values = append(values, e.Value)
		case e.Value != "":
			values = []string{e.Value}
		}
	}
	return values
}

// Get returns an option as "uci get" prints it, or "" when it is not set.
func (s Section) Get(name string) string {
	return strings.Join(s.Values(name), " ")
}

// Words returns the items of an option that may be a list or be separated by spaces.
func (s Section) Words(name string) []string {
	return strings.Fields(s.Get(name))
}

// Bool returns a boolean option, or fallback when it is unset or unreadable.
func (s Section) Bool(name string, fallback bool) bool {
	if v, ok := ParseBool(s.Get(name)); ok {
		return v
	}
	return fallback
}

// ParseBool reads the spellings of true and false that OpenWrt's scripts accept.
func ParseBool(s string) (value, ok bool) {
	switch s {
	case "1", "on", "true", "yes", "enabled":
		return true, true
	case "0", "off", "false", "no", "disabled":
		return false, true
	}
	return false, false
}

// Quote returns s as one word, for a UCI file and for a POSIX shell alike.
func Quote(s string) string {
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}
