package policy

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// Every way in which commands can fail, for every set of routers that had the route before.
func TestAFailedJobLeavesNoNewRouteUnaccountedFor(t *testing.T) {
	for pattern := range 1 << 9 {
		var job Job
		has := map[netip.Addr]bool{}
		for i := range 3 {
			r := Route{Router: address(fmt.Sprint("10.0.0.", i)), Via: host}
			if job.Routes, has[r.Router] = append(job.Routes, r), pattern>>(6+i)&1 != 0; !has[r.Router] {
				job.Undo = append(job.Undo, r.Router)
			}
		}
		result := job.Do(func(r Route) error {
			bit := int(r.Router.As4()[3])
			if !r.Via.IsValid() {
				bit += 3
			}
			if fails := pattern>>bit&1 != 0; fails {
				has[r.Router] = has[r.Router] || r.Via.IsValid() // as after a timeout
				return errors.New("no")
			}
			has[r.Router] = r.Via.IsValid()
			return nil
		})
		for i, r := range job.Routes {
			wanted, stuck := result.Err == nil || !slices.Contains(job.Undo, r.Router), pattern>>(3+i)&1 != 0
			noted := slices.Contains(result.Tried, r.Router) && !slices.Contains(result.Removed, r.Router)
			if (result.Err == nil) != (pattern&7 == 0) || has[r.Router] != (wanted || stuck && noted) {
				t.Fatalf("pattern %09b: the routes are %v after %+v", pattern, has, result)
			}
		}
	}
}

func TestPusher(t *testing.T) {
	r, out := Route{Router: address("10.0.0.3"), Via: address("10.0.0.4"), Alias: prefix("198.18.0.0/24")}, filepath.Join(t.TempDir(), "out")
	p := Pusher{[]string{"sh", "-c", `printf '%s|' "$@" >"$0"`, out, "root@{router}", "{action} {alias} {via}", "{command}"}, time.Minute}
	err := p.Change(t.Context(), r)
	if got, _ := os.ReadFile(out); err != nil || string(got) != "root@10.0.0.3|add 198.18.0.0/24 10.0.0.4|"+r.ip()+"|" {
		t.Errorf("the command got %q, %v", got, err)
	}
	for want, p := range map[string]Pusher{
		`exit status 3: "0`:         {[]string{"sh", "-c", "printf %01000d 0; exit 3"}, time.Minute},
		"took over 10ms":            {[]string{"sh", "-c", "sleep 600 & wait"}, 10 * time.Millisecond},
		"executable file not found": {[]string{"o2o-no-such-program"}, time.Minute},
	} {
		if err := p.Change(t.Context(), r); err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 300 {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
