package store

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestSaveAndLoad(t *testing.T) {
	f := File[[]int]{filepath.Join(t.TempDir(), "new", "f.json")}
	if got, err := f.Load(); got != nil || err != nil {
		t.Fatalf("with no file: %v, %v", got, err)
	}
	if err := f.Save([]int{1, 2}); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(f.Path)
	if got, err := f.Load(); !slices.Equal(got, []int{1, 2}) || err != nil || string(text) != `{"version":1,"data":[1,2]}`+"\n" {
		t.Errorf("%s gives %v, %v", text, got, err)
	}
	if _, err := (File[int]{filepath.Join(f.Path, "below")}).Load(); err != nil {
		t.Errorf("loading from below a file: %v", err)
	}
	if err := (File[int]{filepath.Join(f.Path, "below")}).Save(1); err == nil || !strings.Contains(err.Error(), "data_dir") {
		t.Errorf("saving below a file: %v", err)
	}
}

func TestBadFilesAreNamed(t *testing.T) {
	f := File[[]int]{filepath.Join(t.TempDir(), "f.json")}
	for text, want := range map[string]string{
		"": "damaged", `{"version":1,"data":[1`: "damaged", `{"data":[1]}`: "no version", `[1]`: "damaged",
		`{"version":1,"data":"x"}`: "damaged", `{"version":2,"data":"x"}`: "format 2, from a later",
	} {
		if err := os.WriteFile(f.Path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := f.Load(); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), f.Path) {
			t.Errorf("%q gives %v, want %s", text, err, want)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(`{"version":1,"data":[1,2]}`)
	file := File[[]int]{filepath.Join(f.TempDir(), "f.json")}
	f.Fuzz(func(t *testing.T, text string) {
		if err := os.WriteFile(file.Path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := file.Load()
		if after, _ := os.ReadFile(file.Path); string(after) != text || err != nil && !strings.Contains(err.Error(), file.Path) {
			t.Errorf("%q has become %q, with the error %v", text, after, err)
		}
	})
}
