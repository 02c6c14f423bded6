package uci

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
)

var valueCases = []struct {
	name, text string
	want       []string
}{
	{"single quotes are literal", `option v 'a\b "c" #d;'`, []string{`a\b "c" #d;`}},
	{"double quotes unescape", `option v "a\"b\\c\n"`, []string{`a"b\cn`}},
	{"bare word", `option v a\ b`, []string{"a b"}},
	{"pieces join", `option v 'it'\''s'" so"`, []string{"it's so"}},
	{"quoted name", `option "v" 1`, []string{"1"}},
	{"quote spans lines", "option v 'a\nb'", []string{"a\nb"}},
	{"continued line", "option v \\\n a\\\nb", []string{"ab"}},
	{"comment", "option v a#b\n# option v 'c", []string{"a"}},
	{"semicolon", "list v 'a'; list v 'b'", []string{"a", "b"}},
	{"short keywords", "o v a\nl v b", []string{"a", "b"}},
	{"last option wins", "list v a\noption v b\noption v c", []string{"c"}},
	{"empty option is ignored", "option v a\noption v ''\noption v", []string{"a"}},
	{"same name merges", "list v a\nconfig t other\nlist v x\nconfig t s\nlist v b", []string{"a", "b"}},
	{"CRLF", "list v a\r\nlist v 'b'\r\n", []string{"a", "b"}},
	{"bytes of a legacy code page", "option v 'caf\xe9'", []string{"caf\xe9"}},
	{"unset", "option w a", nil},
}

func TestValues(t *testing.T) {
	for _, c := range valueCases {
		f, err := Parse("f", []byte("package p\nconfig t s\n"+c.text))
		if err != nil {
			t.Errorf("%s: %v", c.name, err)
		} else if got := f[0].Values("v"); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestEncodingsKeepValuesAndLines(t *testing.T) {
	const text = "# c\nconfig t\n\n\toption v 'a'\n"
	want := File{{Type: "t", Line: 2, headers: []span{{4, 12}}, Entries: []Entry{{Name: "v", Value: "a", Line: 4, at: span{15, 27}}}}}
	wide := strings.Join(strings.Split(text, ""), "\x00")
	for name, data := range map[string]string{
		"plain":    text,
		"BOM":      "\ufeff" + text,
		"CRLF":     strings.ReplaceAll(text, "\n", "\r\n"),
		"CR":       strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE": "\xff\xfe" + wide + "\x00",
		"UTF-16BE": "\xfe\xff\x00" + wide,
	} {
		if got, err := Parse("f", []byte(data)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestErrors(t *testing.T) {
	for text, want := range map[string]string{
		"option a b":                                 "f:1: option a comes before",
		"config t\nopton a b":                        `f:2: unknown keyword "opton"`,
		"config t\noption a b c":                     "f:2: option a: more than one value",
		"config t\noption a=b":                       `f:2: option "a=b": only letters`,
		"config t\nlist":                             "f:2: expected: list NAME",
		"config":                                     "f:1: expected: config TYPE",
		"package":                                    "f:1: expected: package",
		"config 'a b'":                               "f:1: section type",
		"config t a-b":                               "f:1: section name",
		"config t a\nconfig u a":                     "f:2: section name \"a\" is taken",
		"config t\n\noption a 'b":                    "f:3: a quote opened",
		"config t\noption a 'b\noption c 'd'\n":      "f:2: a quote opened",
		"config t\n\x00":                             "f:2: holds a NUL",
		"x\nconfig t\ny":                             "or #\nf:3: unknown keyword",
		strings.Repeat("x\n", 99):                    "f:21: too many errors",
		strings.Repeat("#", maxSize+1):               "f: larger than 1024 KiB",
		"config t\n\x1b[2J" + strings.Repeat("x", 9): `"\x1b[2J`,
	} {
		if _, err := Parse("f", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

// FuzzParse checks that whatever parses can be written out with Quote and read back the same.
func FuzzParse(f *testing.F) {
	for _, c := range valueCases {
		f.Add([]byte("config t s\n" + c.text))
	}
	render := func(file File) string {
		var b strings.Builder
		for _, s := range file {
			fmt.Fprintf(&b, "config %s %s\n", Quote(s.Type), Quote(s.Name))
			for _, e := range s.Entries {
				keyword := "option"
				if e.List {
					keyword = "list"
				}
				fmt.Fprintf(&b, "%s %s %s\n", keyword, e.Name, Quote(e.Value))
			}
		}
		return b.String()
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file, _ := Parse("f", data)
		text := render(file)
		if strings.Contains(text, "\r\n") || len(text) > maxSize {
			return // would be read back as a line end, or refused
		}
		again, err := Parse("f", []byte(text))
		if err != nil || render(again) != text {
			t.Fatalf("%q was read back as %q, %v", text, render(again), err)
		}
	})
}
