// Package labtest runs labs in tests.
package labtest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"o2o/lab"
	"o2o/lab/sandbox"
)

// Patience is how long a test waits for something that should take a moment. It is generous,
// since it only passes in full when the test fails.
const Patience = 30 * time.Second

// scratch gets a tmpfs of its own. Unlike /run it stays visible to an o2o-lab that a test starts.
const scratch = "/dev/shm"

// Binary returns the path of a freshly built o2o or o2o-lab.
func Binary(name string) string {
	touchSources()
	return filepath.Join(scratch, "bin", name)
}

// touchSources looks at the binaries' source files during a test. That is how "go test" learns
// that a cached pass no longer counts once one of them has changed.
var touchSources = sync.OnceFunc(func() {
	const format = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}`
	files, _ := goTool("list", "-deps", "-f", format) // they have just been built
	for file := range strings.Lines(files) {
		_, _ = os.Stat(strings.TrimSuffix(file, "\n"))
	}
})

// Main is the body of a TestMain. It moves the tests into a sandbox and builds the binaries there.
func Main(m *testing.M) {
	if err := setUp(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(m.Run())
}

func setUp() error {
	built := os.Getenv("O2O_LAB_BIN") // for a machine without Go
	if !sandbox.Inside() && built == "" {
		// This downloads missing modules, which cannot be done from inside.
		if _, err := goTool("list", "-deps"); err != nil {
			return err
		}
	}
	if err := sandbox.Enter(); err != nil {
		return err
	}
	if err := unix.Mount("tmpfs", scratch, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV, ""); err != nil {
		return fmt.Errorf("mount %s: %w", scratch, err)
	}
	if err := os.Setenv("TMPDIR", scratch); err != nil {
		return err
	}
	if built != "" {
		return os.Symlink(built, scratch+"/bin")
	}
	_, err := goTool("build", "-ldflags=-s -w", "-o", scratch+"/bin/")
	return err
}

// goTool runs a go command on the packages of all binaries.
func goTool(args ...string) (string, error) {
	out, err := exec.CommandContext(context.Background(), "go", append(args, "-buildvcs=false", "o2o/cmd/...")...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("go %s: %w\n%s", args[0], err, out)
	}
	return string(out), nil
}

// Start starts a lab and waits until it is ready. The lab ends with the test, and prints
// its logs if that failed. If O2O_LAB_OLSRD names a real olsrd, it replaces the speaker.
func Start(t testing.TB, topology lab.Topology) *lab.Lab {
	t.Helper()
	l, err := lab.Start(topology, lab.Programs{Dir: Binary(""), Olsrd: os.Getenv("O2O_LAB_OLSRD")})
	Must(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("\n" + l.Logs(15))
		}
		if err := l.Close(); err != nil {
			t.Error(err)
		}
	})
	Must(t, l.WaitReady(Patience))
	return l
}

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Run runs a command on a node and returns its standard output. It ends the test if the command fails.
func Run(t testing.TB, n *lab.Node, program string, args ...string) string {
	t.Helper()
	out, err := n.Run(program, args...)
	Must(t, err)
	return out
}

// Eventually ends the test unless check returns nil within Patience.
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	Must(t, lab.Until(Patience, what, check))
}
