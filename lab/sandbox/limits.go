package sandbox

import (
	"os"
	"strconv"
	"strings"
)

// Limits of the kernel that all network namespaces share, and that only the host's shows.
const (
	ARPEntries = "net.ipv4.neigh.default.gc_thresh3"
	NDEntries  = "net.ipv6.neigh.default.gc_thresh3"
	Backlog    = "net.core.netdev_max_backlog"
)

func limitVariable(name string) string { return "O2O_HOST_" + strings.ReplaceAll(name, ".", "_") }

// HostLimit returns one of the limits. In a sandbox, that is its value when the sandbox was made.
// It reports false if the kernel lacks the limit or hides it, as it does in a container.
func HostLimit(name string) (int, bool) {
	text := os.Getenv(limitVariable(name))
	if data, err := os.ReadFile("/proc/sys/" + strings.ReplaceAll(name, ".", "/")); err == nil {
		text = string(data)
	}
	value, err := strconv.Atoi(strings.TrimSpace(text))
	return value, err == nil
}

// withLimits returns this process's environment, and in it the limits for HostLimit to find.
func withLimits() []string {
	env := os.Environ()
	for _, name := range []string{ARPEntries, NDEntries, Backlog} {
		if value, ok := HostLimit(name); ok {
			env = append(env, limitVariable(name)+"="+strconv.Itoa(value))
		}
	}
	return env
}
