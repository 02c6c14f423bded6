package uci

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Verb is a subcommand of uci that changes a file.
type Verb string

// The verbs. With no option, Set adds a named section of type Value, and Delete removes a section.
const (
	Set     Verb = "set"
	Delete  Verb = "delete"
	AddList Verb = "add_list"
	DelList Verb = "del_list"
)

// Change is one call of uci.
type Change struct {
	Verb    Verb
	File    string // its name in /etc/config
	Section string // a [Section.Ref]
	Option  string
	Value   string
}

// String returns the change as a shell command.
func (c Change) String() string {
	target := c.File + "." + c.Section
	if c.Option != "" {
		target += "." + c.Option
	}
	if !validName(strings.ReplaceAll(target, ".", "")) {
		target = Quote(target)
	}
	if c.Verb != Delete {
		target += "=" + Quote(c.Value)
	}
	return fmt.Sprintf("uci %s %s", c.Verb, target)
}

// Edit makes those of the changes that are for the named file to its text.
// Unlike "uci commit" it keeps comments, layout, and lines that it cannot read.
func Edit(name string, data []byte, changes []Change) ([]byte, error) {
	text := decode(data)
	for _, c := range changes {
		if c.File != name {
			continue
		}
		file, _ := parse(name, text)
		s, found := file.Find(c.Section)
		switch {
		case found:
			text = edit(text, s, c)
		case c.Verb == Set && c.Option == "":
			if text != "" && !strings.HasSuffix(text, "\n") {
				text += "\n"
			}
			text += fmt.Sprintf("\nconfig %s %s\n", c.Value, Quote(c.Section))
		default:
			return nil, fmt.Errorf("%s: no such section", c)
		}
	}
	return []byte(text), nil
}

func edit(text string, s Section, c Change) string {
	var all, named, equal []span
	for _, e := range s.Entries {
		all = append(all, e.at)
		if e.Name == c.Option {
			named = append(named, e.at)
			if e.Value == c.Value {
				equal = append(equal, e.at)
			}
		}
	}
	all = append(all, s.headers...)
	slices.SortFunc(all, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	option := fmt.Sprintf("option %s %s", c.Option, Quote(c.Value))
	switch {
	case c.Verb == Delete && c.Option == "":
		if strings.HasSuffix(text[:all[0].start], "\n\n") {
			all[0].start-- // the blank line above goes with it
		}
		return remove(text, all)
	case c.Option == "":
		return text
	case c.Verb == Delete:
		return remove(text, named)
	case c.Verb == DelList:
		return remove(text, equal)
	case c.Verb == AddList:
		return insertAfter(text, all[len(all)-1], fmt.Sprintf("list %s %s", c.Option, Quote(c.Value)))
	case len(named) == 0:
		return insertAfter(text, all[len(all)-1], option)
	}
	last := named[len(named)-1]
	return remove(text[:last.start]+option+text[last.end:], named[:len(named)-1])
}

// restOfLine returns where the line goes on to after a statement, and whether no other statement is in that part.
func restOfLine(text string, at span) (end int, free bool) {
	rest, _, _ := strings.Cut(text[at.end:], "\n")
	trimmed := strings.TrimSpace(rest)
	return at.end + len(rest), trimmed == "" || trimmed[0] == '#'
}

func insertAfter(text string, at span, statement string) string {
	end, free := restOfLine(text, at)
	if !free {
		end = at.end
	}
	return text[:end] + "\n\t" + statement + text[end:]
}

// remove cuts out statements, given in order, each with its line if it has that to itself.
func remove(text string, spans []span) string {
	for _, at := range slices.Backward(spans) {
		start := len(strings.TrimRight(text[:at.start], " \t"))
		if end, free := restOfLine(text, at); free && (start == 0 || text[start-1] == '\n') {
			at = span{start, min(end+1, len(text))}
		}
		text = text[:at.start] + text[at.end:]
	}
	return text
}
