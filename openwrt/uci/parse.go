package uci

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// maxErrors keeps the report on a file that is not UCI at all to one screen.
const maxErrors = 20

// Parse reads the text of a UCI file; path is only used in errors. It accepts CRLF,
// a byte-order mark and UTF-16. When the text has faults, the error joins one [*Error]
// for each, and the File holds the statements that were sound.
func Parse(path string, data []byte) (File, error) {
	if len(data) > maxSize {
		return nil, fmt.Errorf("%s: larger than %d KiB, too large for a UCI file", path, maxSize>>10)
	}
	text := decode(data)
	if i := strings.IndexByte(text, 0); i >= 0 {
		return nil, &Error{path, 1 + strings.Count(text[:i], "\n"), "holds a NUL byte: save the file as UTF-8 text"}
	}
	return parse(path, text)
}

func parse(path, text string) (File, error) {
	p := parser{current: noSection, named: map[string]int{}, ofType: map[string]int{}}
	var errs []error
	for s := (scanner{text: text, line: 1}); !s.done(); {
		st := s.statement()
		err := p.add(st)
		switch {
		case err == nil:
			continue
		case len(errs) == maxErrors:
			return p.file, errors.Join(append(errs, &Error{path, st.line, "too many errors; stopped reading here"})...)
		case st.spill != 0:
			// Quotes pair up wrongly from here on, so further errors would mislead.
			return p.file, errors.Join(append(errs, &Error{path, st.spill, errUnclosed.Error()})...)
		}
		errs = append(errs, &Error{path, st.line, err.Error()})
	}
	return p.file, errors.Join(errs...)
}

var errUnclosed = errors.New("a quote opened on this line is not closed")

// Values of parser.current that are not an index.
const (
	noSection     = -1
	faultySection = -2
)

type parser struct {
	file    File
	current int
	named   map[string]int
	ofType  map[string]int
}

func (p *parser) add(st statement) error {
	if st.unclosed {
		return errUnclosed
	}
	if len(st.words) == 0 {
		return nil
	}
	keyword, args := st.words[0], st.words[1:]
	switch keyword {
	case "package", "p":
		if len(args) != 1 {
			return errors.New("expected: package NAME")
		}
		return nil
	case "config", "c":
		return p.section(args, st)
	case "option", "o":
		return p.entry("option", args, st)
	case "list", "l":
		return p.entry("list", args, st)
	}
	return fmt.Errorf("unknown keyword %.40q: a line starts with config, option, list or #", keyword)
}

func (p *parser) section(args []string, st statement) error {
	p.current = faultySection
	if len(args) == 0 || len(args) > 2 || args[0] == "" {
		return errors.New("expected: config TYPE, or config TYPE 'NAME'")
	}
	s := Section{Type: args[0], Line: st.line, index: p.ofType[args[0]], headers: []span{st.at}}
	if strings.ContainsFunc(s.Type, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return fmt.Errorf("section type %.40q: only printable ASCII without spaces is allowed", s.Type)
	}
	if len(args) == 2 && args[1] != "" {
		s.Name = args[1]
		if !validName(s.Name) {
			return fmt.Errorf("section name %.40q: only letters, digits and _ are allowed", s.Name)
		}
		if i, ok := p.named[s.Name]; ok {
			if first := p.file[i]; first.Type != s.Type {
				return fmt.Errorf("section name %.40q is taken by the %.40q section on line %d", s.Name, first.Type, first.Line)
			}
			p.current = i
			p.file[i].headers = append(p.file[i].headers, st.at)
			return nil
		}
		p.named[s.Name] = len(p.file)
	}
	p.ofType[s.Type]++
	p.current = len(p.file)
	p.file = append(p.file, s)
	return nil
}

func (p *parser) entry(keyword string, args []string, st statement) error {
	switch {
	case len(args) == 0 || args[0] == "":
		return fmt.Errorf("expected: %s NAME 'VALUE'", keyword)
	case !validName(args[0]):
		return fmt.Errorf("%s %.40q: only letters, digits and _ are allowed in a name; write %s NAME 'VALUE'", keyword, args[0], keyword)
	case slices.ContainsFunc(args[min(2, len(args)):], func(w string) bool { return w != "" }):
		return fmt.Errorf("%s %.40s: more than one value; write %s NAME 'VALUE', with quotes around a value that has spaces", keyword, args[0], keyword)
	case p.current == noSection:
		return fmt.Errorf("%s %.40s comes before the first config line", keyword, args[0])
	case p.current == faultySection:
		return nil
	}
	e := Entry{Name: args[0], List: keyword == "list", Line: st.line, at: st.at}
	if len(args) > 1 {
		e.Value = args[1]
	}
	p.file[p.current].Entries = append(p.file[p.current].Entries, e)
	return nil
}

func validName(s string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool {
		return r != '_' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
	})
}
