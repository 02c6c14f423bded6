package uci

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestEditKeepsWhatItDoesNotChange(t *testing.T) {
	const before = "# top\nconfig t\n\toption a 1 # why\n\tlist b x\n\tlist b y\n\nconfig t\n\tnonsense\n"
	for _, c := range []struct {
		change            Change
		command, old, new string
	}{
		{Change{Set, "f", "@t[0]", "a", "it's"}, `uci set 'f.@t[0].a'='it'\''s'`, "option a 1", `option a 'it'\''s'`},
		{Change{Set, "f", "@t[0]", "b", "z"}, `uci set 'f.@t[0].b'='z'`, "list b x\n\tlist b y", "option b 'z'"},
		{Change{Set, "f", "@t[1]", "c", "z"}, `uci set 'f.@t[1].c'='z'`, "\tnonsense", "\toption c 'z'\n\tnonsense"},
		{Change{Set, "f", "n", "", "u"}, `uci set f.n='u'`, "nonsense\n", "nonsense\n\nconfig u 'n'\n"},
		{Change{AddList, "f", "@t[0]", "b", "z"}, `uci add_list 'f.@t[0].b'='z'`, "b y\n", "b y\n\tlist b 'z'\n"},
		{Change{DelList, "f", "@t[0]", "b", "x"}, `uci del_list 'f.@t[0].b'='x'`, "\tlist b x\n", ""},
		{Change{Delete, "f", "@t[0]", "a", ""}, `uci delete 'f.@t[0].a'`, "\toption a 1 # why\n", ""},
		{Change{Delete, "f", "@t[1]", "", ""}, `uci delete 'f.@t[1]'`, "\n\nconfig t\n", "\n"},
		{Change{Delete, "other", "s", "", ""}, `uci delete other.s`, "", ""},
	} {
		if got := c.change.String(); got != c.command {
			t.Errorf("got %s, want %s", got, c.command)
		}
		got, err := Edit("f", []byte(before), []Change{c.change})
		if want := strings.Replace(before, c.old, c.new, 1); err != nil || string(got) != want {
			t.Errorf("%s: got %q, %v; want %q", c.change, got, err, want)
		}
	}
	if _, err := Edit("f", []byte(before), []Change{{Set, "f", "absent", "a", "1"}}); err == nil {
		t.Error("changed a section that does not exist")
	}
}

// Whatever the layout, an edit changes the one option and no other.
func TestEditAgreesWithAModel(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	pick := func(from ...string) string { return from[rng.IntN(len(from))] }
	for range 2000 {
		text := "config t s"
		for range rng.IntN(8) {
			text += pick("\n", "\n\n\t", "; ", " # c;'\n", "\r\n") +
				pick("config t s", "config t", "option a 1", "list a 'x'", "list a \"y\n\"", "option b \\\n 2", "list b x")
		}
		text += pick("", "\n", " #")
		c := Change{Verb(pick("set", "delete", "add_list")), "f", "s", pick("a", "b"), pick("x", "'#;")}
		before, _ := Parse("f", []byte(text))
		edited, err := Edit("f", []byte(text), []Change{c})
		if err != nil {
			t.Fatal(err)
		}
		after, err := Parse("f", edited)
		if err != nil || len(after) != len(before) {
			t.Fatalf("%s on %q gave %q, %v", c, text, edited, err)
		}
		for i, s := range before {
			for _, option := range []string{"a", "b"} {
				want := s.Values(option)
				if i == 0 && option == c.Option {
					want = map[Verb][]string{Set: {c.Value}, AddList: append(want, c.Value)}[c.Verb]
				}
				if got := after[i].Values(option); !slices.Equal(got, want) {
					t.Fatalf("%s on %q gave %q: %s is %q, want %q", c, text, edited, option, got, want)
				}
			}
		}
	}
}
