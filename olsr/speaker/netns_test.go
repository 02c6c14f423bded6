package speaker

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/olsr/info"
)

// The test binary also serves as the programs that run inside the namespaces.
const (
	speakEnv = "O2O_TEST_SPEAK"
	fetchEnv = "O2O_TEST_FETCH"
)

func TestMain(m *testing.M) {
	var err error
	switch {
	case os.Getenv(speakEnv) != "":
		err = speak(os.Getenv(speakEnv))
	case os.Getenv(fetchEnv) != "":
		var g info.Graph
		g, err = info.Fetch(context.Background(), os.Getenv(fetchEnv))
		fmt.Printf("{%v %v}\n", g.Nodes, g.Links)
	default:
		os.Exit(m.Run())
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func speak(config string) error {
	var cfg Config
	if err := json.Unmarshal([]byte(config), &cfg); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	return Run(ctx, cfg)
}

// node is a network namespace. A process holds it, so it cannot outlive the test.
type node struct {
	t   *testing.T
	pid string
}

func newNode(t *testing.T) node {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sleep", "600")
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatalf("make a network namespace (needs root): %v", err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	n := node{t, strconv.Itoa(cmd.Process.Pid)}
	n.sh("ip link set lo up")
	return n
}

func (n node) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(n.t.Context(), "nsenter", append([]string{"--net", "--target", n.pid}, args...)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

func (n node) sh(script string) {
	n.t.Helper()
	out, err := n.command("sh", "-ec", script).CombinedOutput()
	if err != nil {
		n.t.Fatalf("%s: %v: %s", script, err, out)
	}
}

// cable joins n's interface east to the other's interface west.
func (n node) cable(addr string, other node, otherAddr string) {
	n.t.Helper()
	n.sh("ip link add east type veth peer name west netns " + other.pid + "; ip addr add " + addr + " dev east; ip link set east up")
	other.sh("ip addr add " + otherAddr + " dev west; ip link set west up")
}

// start runs cmd, and returns a function that ends it and gives its output.
func (n node) start(cmd *exec.Cmd) (stop func() (string, error)) {
	n.t.Helper()
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	if err := cmd.Start(); err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(func() {
		if _ = cmd.Wait(); n.t.Failed() {
			n.t.Logf("%s:\n%s", cmd, &out)
		}
	})
	return func() (string, error) {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		err := cmd.Wait()
		return out.String(), err
	}
}

func (n node) speak(cfg Config) (stop func() (string, error)) {
	n.t.Helper()
	cfg.HelloInterval, cfg.TCInterval = 100*time.Millisecond, 200*time.Millisecond
	config, err := json.Marshal(cfg)
	if err != nil {
		n.t.Fatal(err)
	}
	return n.start(n.command("env", speakEnv+"="+string(config), os.Args[0]))
}

// await polls until script prints exactly the wanted lines.
func (n node) await(script string, want ...string) {
	n.t.Helper()
	var got []string
	for deadline := time.Now().Add(15 * time.Second); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		out, _ := n.command("sh", "-c", script).CombinedOutput()
		got = nil
		for line := range strings.Lines(string(out)) {
			got = append(got, strings.TrimSpace(line))
		}
		if slices.Equal(got, want) {
			return
		}
	}
	n.t.Fatalf("%s printed\n%s\nwant\n%s", script, strings.Join(got, "\n"), strings.Join(want, "\n"))
}
