package lab

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
)

// Forwarded returns how many IPv4 packets the node's kernel has forwarded. Transit that stays in
// Open vSwitch does not count.
func (n *Node) Forwarded() (int64, error) {
	var text []byte
	if err := n.Do(func() (err error) {
		text, err = os.ReadFile("/proc/thread-self/net/snmp")
		return err
	}); err != nil {
		return 0, err
	}
	// The file starts with a line of names and a line of values for IP.
	if lines := strings.Split(string(text), "\n"); len(lines) > 1 {
		values := strings.Fields(lines[1])
		if i := slices.Index(strings.Fields(lines[0]), "ForwDatagrams"); i >= 0 && i < len(values) {
			return strconv.ParseInt(values[i], 10, 64)
		}
	}
	return 0, fmt.Errorf("%s: /proc/net/snmp has no ForwDatagrams", n.Name)
}
