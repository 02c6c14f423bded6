package setup

import (
	"maps"
	"os"
	"testing"
)

func TestARouterThatAReleaseConvertedCanGoBack(t *testing.T) {
	copyOf := func(state string) Setup {
		s := Setup{Root: t.TempDir()}
		must(t, os.CopyFS(s.Root, os.DirFS("../../testdata/4cf2f1e/router/"+state)))
		return s
	}
	s := copyOf("after")
	r, err := s.readRecord(doneFile)
	must(t, err)
	must(t, s.writePending(r))
	saved, err := os.ReadFile(s.path(doneFile))
	must(t, err)
	if again, err := os.ReadFile(s.path(pendingFile)); err != nil || string(again) != string(saved) {
		t.Errorf("the record\n%s\nwas read as\n%s\n%v", saved, again, err)
	}
	must(t, s.edit(editedFiles, r.revert(load(t, s), false)))
	if got, want := snapshot(t, s), snapshot(t, copyOf("before")); len(want) != 5 || !maps.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}
