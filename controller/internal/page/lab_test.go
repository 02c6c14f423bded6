package page_test

import (
	"bufio"
	"bytes"
	"context"
	"flag"
	"image"
	"image/color"
	"image/draw"
	"image/png"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"o2o/lab"
	"o2o/lab/kept"
	"o2o/lab/labtest"
)

var screenshot = flag.String("screenshot", "", "let TestLab run for a minute, and write a picture of the page to this `FILE`")

// TestLab looks at a lab with traffic as a user does, through "o2o-lab page".
func TestLab(t *testing.T) {
	topology, err := lab.Load("../../../lab/topologies/town.yaml", lab.Import{})
	labtest.Must(t, err)
	l := labtest.Start(t, topology)
	config := filepath.Join(t.TempDir(), "controller.yaml")
	labtest.Must(t, os.WriteFile(config, []byte("learn: 1s"), 0o600))
	// With a fixed topology, a dead link stays on the map for the test to see.
	c, err := l.Node("tower").StartControllerWith(topology, "--config", config)
	labtest.Must(t, err)
	b := open(t, forward(t, l))
	labtest.Eventually(t, "the controller to see the mesh", func() error {
		s, err := c.Status()
		if err != nil {
			return err
		}
		return atLeast(s.Connected+len(s.Gateways), 8+2)
	})
	b.onMap("node.legacy", "10.0.0.5", "10.0.0.10")
	b.onMap(".gateway.connected", "10.0.0.4", "10.0.0.8")

	send(t, l, "pc", 2*lab.Mbit)
	b.see("#flows", "192.168.1.2 → 203.0.113.1", "Mbit/s")
	b.see("#series", "Mbit/s")
	b.click("#flows tbody tr")
	b.see("#details", "To the Internet", "one way")
	// What the details give as the path is what the map marks.
	b.expect(`document.querySelector('#details .path a').innerText`, "10.0.0.1")
	b.expect(`String([...new Set([...document.querySelectorAll('#details .path a')].map(a => a.innerText))].sort())
		=== String(`+cy+`.nodes('.marked').map(n => n.id()).sort())`, "true")
	b.onMap(`edge.marked.busy.forward[source = "10.0.0.1"]`, "10.0.0.1-10.0.0.2")
	if *screenshot != "" {
		takePicture(t, l, b)
	}

	b.clickOnMap("10.0.0.2")
	b.see("#details", "hybrid, SDN", "CPU", "20 Mbit/s")
	labtest.Must(t, l.Node("cafe").Agent.Kill())
	b.onMap(".away", "10.0.0.9")
	labtest.Must(t, l.Cut("tower", "mill"))
	b.click(`#summary a[href$=down]`)
	b.see("#details", "10.0.0.2 – 10.0.0.3")
	b.expect(cy+`.$id('10.0.0.2-10.0.0.3').is('.down.marked')`, "true")
}

// forward keeps the lab as "o2o-lab up" does, runs "o2o-lab page", and returns the URL that it prints.
func forward(t *testing.T, l *lab.Lab) string {
	t.Helper()
	listener, err := kept.Listen(t.Context(), "default")
	labtest.Must(t, err)
	go func() { _ = kept.Serve(t.Context(), listener, l) }() // the page would fail with it
	cmd := exec.CommandContext(context.WithoutCancel(t.Context()), labtest.Binary("o2o-lab"), "page", "--port", "0")
	out, err := cmd.StdoutPipe()
	labtest.Must(t, err)
	labtest.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	line, err := bufio.NewReader(out).ReadString('\n')
	labtest.Must(t, err)
	return regexp.MustCompile(`http://\S+`).FindString(line)
}

// send starts UDP from a host to a new address on the Internet.
func send(t *testing.T, l *lab.Lab, host string, rate lab.Rate) *lab.Sender {
	t.Helper()
	server, err := l.NewServer()
	labtest.Must(t, err)
	to := netip.AddrPortFrom(server, 5001)
	r, err := l.Node("internet").ListenUDP(to)
	labtest.Must(t, err)
	t.Cleanup(r.Close)
	s, err := l.Node(host).SendUDP(lab.CBR{To: to, Rate: rate})
	labtest.Must(t, err)
	t.Cleanup(s.Stop)
	return s
}

// takePicture lets more flows come and go for the minute that the chart shows.
func takePicture(t *testing.T, l *lab.Lab, b *browser) {
	t.Helper()
	evaluate[bool](b, `{ const p = document.getElementById('period'); p.value = 60; p.dispatchEvent(new Event('change')) }`)
	var senders []*lab.Sender
	for i, rate := range []lab.Rate{900, 2500, 300, 1400, 600, 150} {
		senders = append(senders, send(t, l, []string{"laptop", "pc"}[i%2], rate*lab.Kbit))
		if i == 4 {
			senders[1].Stop()
		}
		time.Sleep(9 * time.Second)
	}
	b.do(chromedp.MouseEvent("mouseMoved", 0, 0))
	time.Sleep(3 * time.Second) // for the list to be sorted again
	picture, err := chromedp.Run(b.ctx, chromedp.CaptureScreenshot())
	labtest.Must(t, err)
	labtest.Must(t, os.WriteFile(*screenshot, with256Colours(t, picture), 0o644))
}

// with256Colours makes a PNG file smaller, by keeping its most frequent colours.
func with256Colours(t *testing.T, file []byte) []byte {
	t.Helper()
	picture, err := png.Decode(bytes.NewReader(file))
	labtest.Must(t, err)
	bounds, counts := picture.Bounds(), map[color.Color]int{}
	for y := range bounds.Dy() {
		for x := range bounds.Dx() {
			counts[picture.At(x, y)]++
		}
	}
	colours := slices.SortedFunc(maps.Keys(counts), func(a, b color.Color) int { return counts[b] - counts[a] })
	reduced := image.NewPaletted(bounds, colours[:min(256, len(colours))])
	draw.Draw(reduced, bounds, picture, bounds.Min, draw.Src)
	var out bytes.Buffer
	labtest.Must(t, (&png.Encoder{CompressionLevel: png.BestCompression}).Encode(&out, reduced))
	return out.Bytes()
}
