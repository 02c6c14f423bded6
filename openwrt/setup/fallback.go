package setup

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"o2o/internal/safefile"
	"o2o/openwrt/uci"
)

// The script that takes a router back without the package. No package owns it, so that it
// outlasts one, and does not hide the files of a newer one in an image.
const (
	fallbackFile = stateDir + "/plain.sh"
	fallbackLink = "etc/rc.d/S16o2o-plain"
)

//go:embed plain.sh
var fallbackFunctions string

// fallbackScript does as much of revert as a working router needs.
func (r record) fallbackScript() []byte {
	b := bytes.NewBufferString(fallbackFunctions)
	call := func(command string, args ...string) {
		b.WriteString(command)
		for _, arg := range args {
			b.WriteString(" " + uci.Quote(arg))
		}
		b.WriteString("\n")
	}
	if r.Bridge != "" {
		call("drop_bridge", r.Bridge)
	}
	var devices, networks, ports []string
	for _, l := range r.Links {
		devices = append(devices, l.Port+"="+l.Device)
		networks = append(networks, l.Holder+"="+strings.Join(l.Networks, " "))
		ports = append(ports, l.Port)
		for _, name := range l.Unbound {
			call("unbind", name, l.Port)
		}
		for _, option := range slices.Sorted(maps.Keys(l.WifiOptions)) {
			call("restore_wifi", l.Holder, option, l.WifiOptions[option])
		}
		call("uci -q delete", "network."+l.Holder)
		for _, path := range r.DaemonFiles {
			fmt.Fprintf(b, "[ ! -f \"$root\"%s ] || %s \"$root\"%[1]s\n", uci.Quote(path), renameCommand(l.Port, l.Device))
		}
	}
	call("swap network interface device", devices...)
	call("swap network interface ifname", devices...)
	call("swap wireless wifi-iface network", networks...)
	call("unzone", ports...)
	call("uci -q set 'o2o.@agent[0].enabled=0'")
	if r.EnabledOVS != "" {
		call(`[ -n "$(ovs-vsctl --timeout=10 list-br 2>/dev/null)" ] || uci -q set`, "openvswitch."+r.EnabledOVS+".disabled=1")
	}
	call("commit", editedFiles...)
	call("finish")
	return b.Bytes()
}

// renameCommand is router.Rename for the shell. It replaces twice, since two names can share the space between them.
func renameCommand(from, to string) string {
	const other = "[^A-Za-z0-9_.*-]"
	replace := uci.Quote(fmt.Sprintf(`s/(^|%s)%s($|%[1]s)/\1%[3]s\2/g`, other, strings.ReplaceAll(from, ".", `\.`), to))
	return fmt.Sprintf("sed -i -E -e %s -e %[1]s", replace)
}

// installFallback writes to flash only if something differs.
func (s Setup) installFallback(r record) error {
	script := r.fallbackScript()
	if old, _ := os.ReadFile(s.path(fallbackFile)); !bytes.Equal(old, script) {
		if err := safefile.Write(s.path(fallbackFile), script, 0o755); err != nil {
			return fmt.Errorf("write %s: %w", s.path(fallbackFile), err)
		}
	}
	folder := filepath.Dir(s.path(fallbackLink))
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return err
	}
	switch err := os.Symlink("../o2o/"+filepath.Base(fallbackFile), s.path(fallbackLink)); {
	case errors.Is(err, fs.ErrExist):
		return nil
	case err != nil:
		return err
	}
	return safefile.SyncFolder(folder)
}

// removeFallback cannot fail in a way that matters: without a record the script does nothing.
func (s Setup) removeFallback() {
	os.Remove(s.path(fallbackLink))
	os.Remove(s.path(fallbackFile))
}
