package main

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"o2o/lab/labtest"
)

// expectAnswer waits until the forwarded port answers a GET for that host as wanted.
func expectAnswer(t *testing.T, host, path string, status int, text string) {
	t.Helper()
	labtest.Eventually(t, fmt.Sprintf("%s to give %d and %q", path, status, text), func() error {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://127.0.0.1:8653"+path, nil)
		labtest.Must(t, err)
		req.Host = host
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		if err == nil && (resp.StatusCode != status || !strings.Contains(string(body), text)) {
			err = fmt.Errorf("got %d: %.200s", resp.StatusCode, body)
		}
		return err
	})
}

func TestPage(t *testing.T) {
	keep(t)
	expect(t, "page x", 1, `there is no node "x"`)
	page := exec.CommandContext(t.Context(), labtest.Binary("o2o-lab"), "page", "h")
	out, err := page.StdoutPipe()
	labtest.Must(t, err)
	labtest.Must(t, page.Start())
	if line, _ := bufio.NewReader(out).ReadString('\n'); !strings.Contains(line, "http://127.0.0.1:8653/") {
		t.Fatalf("it printed %q", line)
	}
	if sockets, err := exec.CommandContext(t.Context(), "ss", "-Hltn").Output(); err != nil || strings.Fields(string(sockets))[3] != "127.0.0.1:8653" {
		t.Errorf("listening: %s, %v", sockets, err)
	}
	expect(t, "page", 1, "choose another with --port")
	expectAnswer(t, "localhost", "/", http.StatusBadGateway, "o2o-lab exec h o2o-controller run")

	controller := exec.CommandContext(t.Context(), labtest.Binary("o2o-lab"), "exec", "h", "o2o-controller", "run")
	labtest.Must(t, controller.Start())
	expectAnswer(t, "localhost", "/", http.StatusOK, "<title>o2o")
	expectAnswer(t, "localhost", "/api/v1/nodes", http.StatusOK, "10.0.0.2")
	expectAnswer(t, "rebound.example", "/api/v1/nodes", http.StatusForbidden, "")

	expect(t, "down", 0, "")
	_ = controller.Wait() // it is killed with the lab
	labtest.Must(t, page.Wait())
}
