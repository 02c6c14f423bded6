// Command mkpkg packs a cross-compiled o2o and the files in openwrt/files into an OpenWrt package.
// With -arch all it packs luci-app-o2o, from openwrt/luci/files.
// The same inputs give the same bytes.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"time"
)

// pack is the content of a package, in either format.
type pack struct {
	name, section, description string
	version, arch              string
	depends                    []string
	conffile                   string // may be empty
	modified                   time.Time
	files                      []file
	scripts                    map[string][]byte // by opkg's names, and "post-upgrade"
}

// anyArch is opkg's name for the architecture of a package without binaries.
const anyArch = "all"

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "mkpkg:", err)
		os.Exit(1)
	}
}

func run() error {
	var p pack
	flag.StringVar(&p.version, "version", "", "the package's version, as X.Y.Z-rN")
	flag.StringVar(&p.arch, "arch", "", "the OpenWrt package architecture")
	binary := flag.String("binary", "", "o2o, built for that architecture")
	notices := flag.String("notices", "", "the licence notices of what it contains, from packaging/notices")
	epoch := flag.Int64("time", 0, "the time of every file, in seconds since 1970")
	out := flag.String("o", "", "the file to write, ending in .ipk or .apk")
	flag.Parse()
	if !regexp.MustCompile(`^\d+(\.\d+)*-r\d+$`).MatchString(p.version) {
		return fmt.Errorf("version %q: opkg and apk agree only on the form X.Y.Z-rN", p.version)
	}
	format, ok := map[string]func(pack) ([]byte, error){".ipk": ipk, ".apk": apk}[filepath.Ext(*out)]
	if !ok || p.arch == "" {
		return errors.New("needs -arch, and -o with a name that ends in .ipk or .apk")
	}
	p.modified = time.Unix(*epoch, 0)
	fill := p.luci
	if p.arch != anyArch {
		fill = func() error { return p.agent(*binary, *notices) }
	}
	if err := fill(); err != nil {
		return err
	}
	data, err := format(p)
	if err != nil {
		return err
	}
	return os.WriteFile(*out, data, 0o644)
}

func (p *pack) luci() error {
	p.name, p.section, p.description = "luci-app-o2o", "luci", "Status and settings of o2o in LuCI"
	p.depends = []string{"luci-base", "o2o"}
	return p.read("openwrt/luci/files", map[string]string{"postinst": "luci-refresh", "post-upgrade": "luci-refresh", "postrm": "luci-refresh"})
}

func (p *pack) agent(binary, notices string) error {
	p.name, p.section, p.conffile = "o2o", "net", "/etc/config/o2o"
	p.description = "Hybrid SDN agent: OpenFlow on top of an OLSR mesh, which takes over when the controller is gone"
	// The package openvswitch brings the daemons, their tools and the kernel module.
	// olsrd is left out: any routing daemon will do, and some meshes build their own.
	p.depends = []string{"openvswitch"}
	program, err := os.ReadFile(binary)
	if err != nil {
		return err
	}
	licences, err := os.ReadFile(notices)
	if err != nil {
		return err
	}
	p.files = []file{{"usr/sbin/o2o", 0o755, program}, {"usr/share/licenses/o2o/NOTICES", 0o644, licences}}
	return p.read("openwrt/files", map[string]string{"postinst": "postinst", "prerm": "prerm", "post-upgrade": "post-upgrade"})
}

// read adds a folder's files, and for each role a script from packaging/scripts.
func (p *pack) read(folder string, scripts map[string]string) (err error) {
	p.scripts = map[string][]byte{}
	for role, script := range scripts {
		if p.scripts[role], err = os.ReadFile(filepath.Join("packaging/scripts", script)); err != nil {
			return err
		}
	}
	tree := os.DirFS(folder)
	return fs.WalkDir(tree, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(tree, path)
		p.files = append(p.files, file{path, modeOf(data), data})
		return err
	})
}

func (p pack) installedSize() int {
	size := 0
	for _, f := range p.files {
		size += len(f.data)
	}
	return size
}
