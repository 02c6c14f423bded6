package bench

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// usage is what /proc tells of a process.
type usage struct {
	resident    int64 // bytes
	children    int   // that are running or not yet waited for
	childFaults int64 // page faults of the children that it has waited for
}

// forksSince is a lower bound that is zero only if there was no child: any child that ran
// either is still there or has left its page faults in the parent's account.
func (u usage) forksSince(before usage) int {
	if u.childFaults > before.childFaults {
		return u.children + 1
	}
	return u.children
}

// Fields of /proc/PID/stat, numbered as in proc(5).
const (
	statParent      = 4
	statChildFaults = 11
	statResident    = 24
)

func readStat(file string) (map[int]int64, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	// Field 2 is the name in brackets, and may itself hold spaces and brackets.
	fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
	if len(fields) < statResident-2 {
		return nil, fmt.Errorf("%s has only %d fields", file, len(fields)+2)
	}
	values := map[int]int64{}
	for _, number := range []int{statParent, statChildFaults, statResident} {
		if values[number], err = strconv.ParseInt(fields[number-3], 10, 64); err != nil {
			return nil, fmt.Errorf("%s: %w", file, err)
		}
	}
	return values, nil
}

func readUsage(pid int) (usage, error) {
	var u usage
	files, _ := filepath.Glob("/proc/[0-9]*/stat") // the pattern is well formed
	for _, file := range files {
		if other, err := readStat(file); err == nil && other[statParent] == int64(pid) {
			u.children++
		}
	}
	stat, err := readStat(fmt.Sprintf("/proc/%d/stat", pid))
	u.resident, u.childFaults = stat[statResident]*int64(os.Getpagesize()), stat[statChildFaults]
	return u, err
}
