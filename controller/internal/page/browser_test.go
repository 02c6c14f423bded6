package page_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"o2o/lab/labtest"
)

// TestMain puts the browser in a sandbox that has no network but loopback.
func TestMain(m *testing.M) { labtest.Main(m) }

// cy is the map's Cytoscape instance, in a script.
const cy = `document.getElementById('map')._cyreg.cy`

// A browser is headless Chromium with the page open. The test fails if the page logs an error or asks another site for anything.
type browser struct {
	t   *testing.T
	ctx context.Context

	mu       sync.Mutex
	requests []string
	errors   []string
}

// open lets the browser log only such errors as have one of the expected texts, in their message or their URL.
func open(t *testing.T, url string, expected ...string) *browser {
	t.Helper()
	if _, err := os.Stat("static/lib/graph.js"); err != nil {
		t.Fatalf("%v; run scripts/page-libs, as make test does", err)
	}
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatalf("%v; install the Debian package chromium, as make test does", err)
	}
	ctx, stop := context.WithTimeout(context.WithoutCancel(t.Context()), 10*labtest.Patience)
	ctx, stopProcess := chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("disable-lcd-text", true))...)
	ctx, stopTab := chromedp.NewContext(ctx)
	b := &browser{t: t, ctx: ctx}
	t.Cleanup(func() {
		if t.Failed() {
			text, _ := chromedp.Run(ctx, chromedp.Evaluate[string](`document.body.innerText`))
			t.Logf("the page reads:\n%.3000s", text)
		}
		stopTab()
		stopProcess()
		stop()
		b.mu.Lock()
		defer b.mu.Unlock()
		for _, e := range b.errors {
			t.Error("in the console:", e)
		}
	})
	labtest.Must(t, chromedp.Listen(ctx, func(event any) { b.note(event, url, expected) }))
	b.do(chromedp.EmulateViewport(1360, 820), chromedp.Navigate(url))
	return b
}

func (b *browser) note(event any, site string, expected []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch e := event.(type) {
	case *network.EventRequestWillBeSent:
		// Chromium draws some form controls with data: images of its own.
		if b.requests = append(b.requests, e.Request.URL); !strings.HasPrefix(e.Request.URL, site) && !strings.HasPrefix(e.Request.URL, "data:") {
			b.errors = append(b.errors, "a request for "+e.Request.URL)
		}
	case *runtime.EventExceptionThrown:
		b.errors = append(b.errors, fmt.Sprintf("%s %+v", e.ExceptionDetails.Text, e.ExceptionDetails.Exception))
	case *runtime.EventConsoleAPICalled:
		b.errors = append(b.errors, fmt.Sprintf("%s %s", e.Type, e.Args[0].Value))
	case *log.EventEntryAdded:
		text := e.Entry.Text + " " + e.Entry.URL
		excused := slices.ContainsFunc(expected, func(s string) bool { return strings.Contains(text, s) })
		if e.Entry.Level == "error" && !excused {
			b.errors = append(b.errors, text)
		}
	}
}

// rounds counts how often the page has begun to read the controller.
func (b *browser) rounds() (n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, url := range b.requests {
		if strings.HasSuffix(url, "/api/v1/status") {
			n++
		}
	}
	return n
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, stop := context.WithTimeout(b.ctx, labtest.Patience)
	defer stop()
	labtest.Must(b.t, chromedp.Do(ctx, steps...))
}

func evaluate[T any](b *browser, script string) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](script))
	labtest.Must(b.t, err)
	return value
}

// expect waits until a script's value, as a string, is the wanted one.
func (b *browser) expect(script, want string) {
	b.t.Helper()
	labtest.Eventually(b.t, fmt.Sprintf("%s to be %q", script, want), func() error {
		got, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
		if err == nil && got != want {
			err = fmt.Errorf("it is %q", got)
		}
		return err
	})
}

// see waits until an element is visible and has all the texts.
func (b *browser) see(selector string, texts ...string) {
	b.t.Helper()
	script := fmt.Sprintf(`[...document.querySelectorAll(%q)].filter(e => e.checkVisibility()).map(e => e.innerText).join().replace(/\s+/g, ' ')`, selector)
	for _, text := range texts {
		labtest.Eventually(b.t, fmt.Sprintf("%s to show %q", selector, text), func() error {
			if got := evaluate[string](b, script); !strings.Contains(got, text) {
				return fmt.Errorf("it shows %.1000q", got)
			}
			return nil
		})
	}
}

// onMap waits until the map's elements that match a Cytoscape selector are the wanted ones.
func (b *browser) onMap(selector string, want ...string) {
	b.t.Helper()
	b.expect(fmt.Sprintf(`%s.$(%q).map(e => e.id()).sort()`, cy, selector), strings.Join(slices.Sorted(slices.Values(want)), ","))
}

// click presses an element, once it is visible and nothing covers it. A dialog may outlast the first sign of its order.
func (b *browser) click(selector string) {
	b.t.Helper()
	element := fmt.Sprintf(`document.querySelector(%q)`, selector)
	centre := `(e => { e.scrollIntoView({block: 'nearest'}); const r = e.getClientRects()[0]; return [r.x + r.width / 2, r.y + r.height / 2] })(` + element + `)`
	b.expect(element+`.contains(document.elementFromPoint(...`+centre+`))`, "true")
	b.clickAt(centre)
}

func (b *browser) clickOnMap(id string) {
	b.t.Helper()
	b.clickAt(fmt.Sprintf(`{ const e = %s.$id(%q), p = e.isNode() ? e.renderedPosition() : e.renderedMidpoint(),
		r = document.getElementById('map').getBoundingClientRect(); [r.x + p.x, r.y + p.y] }`, cy, id))
}

func (b *browser) clickAt(script string) {
	b.t.Helper()
	at := evaluate[[2]float64](b, script)
	b.do(chromedp.MouseEvent("mouseMoved", at[0], at[1]), chromedp.MouseClickXY(at[0], at[1]))
}

// fill types over what a field holds.
func (b *browser) fill(selector, text string) {
	b.t.Helper()
	b.click(selector)
	evaluate[bool](b, `!document.activeElement.select()`)
	b.press(text)
}

func (b *browser) press(keys string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(keys))
}
