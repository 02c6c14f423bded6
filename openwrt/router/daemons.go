package router

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// DaemonServices are the init scripts of routing daemons that may share a link with olsrd.
func DaemonServices() []string {
	return []string{"olsrd6", "olsrd2", "babeld", "bird", "bird4", "bird6", "frr", "quagga", "bmx6", "bmx7", "batmand"}
}

// daemonFiles are where those daemons name devices. olsrd and olsrd6 name only logical interfaces.
var daemonFiles = []string{
	"etc/config/olsrd2", "etc/config/babeld", "etc/babeld.conf", "etc/babeld.d/*.conf",
	"etc/bird.conf", "etc/bird[46].conf", "etc/bird/*.conf", "etc/bird.d/*.conf", "etc/config/bird[46]",
	"etc/frr/*.conf", "etc/quagga/*.conf", "etc/config/bmx[67]", "etc/config/batmand",
}

// maxDaemonFile leaves out generated prefix lists, which name no device and would fill the memory.
const maxDaemonFile = 1 << 20

// loadDaemons leaves out a file that it cannot read. Its daemon cannot either.
func loadDaemons(root string) map[string]string {
	texts := map[string]string{}
	for _, pattern := range daemonFiles {
		paths, _ := filepath.Glob(filepath.Join(root, pattern))
		for _, path := range paths {
			if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > maxDaemonFile {
				continue
			}
			name, _ := filepath.Rel(root, path)
			if data, err := os.ReadFile(path); err == nil {
				texts["/"+name] = string(data)
			}
		}
	}
	return texts
}

// inName tells the characters of a device's name, or of a pattern for such names.
func inName(r rune) bool {
	return 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' || strings.ContainsRune("_.*-", r)
}

// Names returns the words of a config file, in any syntax, that could name a device.
func Names(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return !inName(r) })
}

// Rename replaces each of a text's [Names] that equals from.
func Rename(text, from, to string) string {
	var b strings.Builder
	for text != "" {
		end := strings.IndexFunc(text, func(r rune) bool { return !inName(r) })
		if end < 0 {
			end = len(text)
		}
		word := text[:max(end, 1)]
		text = text[len(word):]
		if word == from {
			word = to
		}
		b.WriteString(word)
	}
	return b.String()
}

// DaemonsNaming returns the paths, in order, of the routing daemons' files that name a device outside comments.
func (c Config) DaemonsNaming(device string) []string {
	var paths []string
	for path, text := range c.Daemons {
		for line := range strings.Lines(text) {
			if code, _, _ := strings.Cut(line, "#"); slices.Contains(Names(code), device) {
				paths = append(paths, path)
				break
			}
		}
	}
	slices.Sort(paths)
	return paths
}

// HelloWindow returns a time in which olsrd sends at least two HELLOs on each interface.
func (c Config) HelloWindow() time.Duration {
	const olsrdDefault, limit = 2.0, 20.0
	longest := 0.0
	for _, s := range c.Olsrd {
		if seconds, err := strconv.ParseFloat(s.Get("HelloInterval"), 64); err == nil && seconds > longest {
			longest = min(seconds, limit)
		}
	}
	defaults := c.Olsrd.OfType("InterfaceDefaults")
	if len(defaults) == 0 || defaults[0].Get("HelloInterval") == "" || longest == 0 {
		longest = max(longest, olsrdDefault)
	}
	return time.Duration(3 * longest * float64(time.Second))
}
