package document

import (
	"encoding/json"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestItemsAreCountedOutsideStrings(t *testing.T) {
	for text, want := range map[string]int{
		`{"a": 1, "b": 2}`:                   0,
		`{"a": [1, 2, 3]}`:                   3,
		`{"a": [{"x": 1, "y": [4, 5]}, 6]}`:  4,
		`{"a": "[1, 2, \"[3, 4\\", "b": []}`: 1,
		`]]}, ,`:                             0,
	} {
		if got := countItems([]byte(text)); got != want {
			t.Errorf("%s: %d items, want %d", text, got, want)
		}
	}
}

func TestTooManyItemsAreRefusedBeforeTheyAreDecoded(t *testing.T) {
	var doc struct {
		Links []struct{ Source, Target string }
	}
	text := func(items int) []byte { return []byte(`{"links": [{}` + strings.Repeat(",{}", items-1) + `]}`) }
	if err := DecodeJSON(text(MaxItems+1), &doc); err == nil || !strings.Contains(err.Error(), "400000 items") || doc.Links != nil {
		t.Errorf("past the limit: %v, with %d links", err, len(doc.Links))
	}
	if err := DecodeJSON(text(MaxItems), &doc); err != nil || len(doc.Links) != MaxItems {
		t.Errorf("at the limit: %v, with %d links", err, len(doc.Links))
	}
}

func FuzzDocument(f *testing.F) {
	for _, text := range []string{`{"a": [1, "\"]", [2]]}`, "\xff\xfe{\x00}\x00", "\xfe\xff\x00", "\ufeff{}"} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text := UTF8(data)
		if utf8.Valid(data) && !utf8.Valid(text) {
			t.Fatalf("%q became %q", data, text)
		}
		var doc struct{ A []json.RawMessage }
		if DecodeJSON(text, &doc) == nil && len(doc.A) > countItems(text) {
			t.Fatalf("%q has %d items, and %d were counted", text, len(doc.A), countItems(text))
		}
	})
}
