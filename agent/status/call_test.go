package status

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

func serve(t *testing.T, calls func(context.Context, []byte) ([]byte, error)) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "s")
	server, err := Listen(path)
	if err != nil {
		t.Fatal(err)
	}
	server.Calls = calls
	go server.Serve(t.Context(), sample)
	return path
}

func TestCallsThatFailSayWhyAndWhetherTheyWerePassedOn(t *testing.T) {
	path := serve(t, func(_ context.Context, body []byte) ([]byte, error) {
		switch string(body) {
		case "1":
			return []byte("{"), nil
		case "2":
			return nil, NotPassed(errors.New("nobody there"))
		}
		return body, nil
	})
	if got, err := Call(t.Context(), path, []byte(`{"a":1}`)); string(got) != `{"a":1}` || err != nil {
		t.Errorf("got %s, %v", got, err)
	}
	for _, c := range []struct {
		path, body, want string
		passed           bool
	}{
		{path, "1", "answer is not JSON", true},
		{path, "2", "nobody there", false},
		{path, "{", "not a whole JSON document", false},
		{path, strings.Repeat(" ", 1<<20), "longer than 16384 bytes", false},
		{path + "x", "3", "by OLSR", false},
		{serve(t, nil), "3", "too old", false},
	} {
		if _, err := Call(t.Context(), c.path, []byte(c.body)); err == nil || !strings.Contains(err.Error(), c.want) || errors.Is(err, ErrNotPassed) == c.passed {
			t.Errorf("%.10q: got %v, want %q", c.body, err, c.want)
		}
	}
}

func TestWaitingCallsAreBoundedAndLeaveTheStatusAlone(t *testing.T) {
	arrived, release := make(chan struct{}, maxCalls+1), make(chan struct{})
	path := serve(t, func(ctx context.Context, body []byte) ([]byte, error) {
		arrived <- struct{}{}
		select {
		case <-release:
		case <-ctx.Done():
		}
		return body, ctx.Err()
	})
	var callers sync.WaitGroup
	for range maxCalls {
		callers.Go(func() {
			if _, err := Call(t.Context(), path, []byte("1")); err != nil {
				t.Error(err)
			}
		})
		<-arrived
	}
	if _, err := Call(t.Context(), path, []byte("1")); !errors.Is(err, ErrNotPassed) {
		t.Errorf("one call too many: %v", err)
	}
	if _, err := Fetch(t.Context(), path); err != nil {
		t.Error(err)
	}
	close(release)
	callers.Wait()
}
