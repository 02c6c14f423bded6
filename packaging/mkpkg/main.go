// Command mkpkg packs a cross-compiled o2o and the files in openwrt/files into an OpenWrt package.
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

const (
	name        = "o2o"
	description = "Hybrid SDN agent: OpenFlow on top of an OLSR mesh, which takes over when the controller is gone"
	conffile    = "/etc/config/o2o"
	// The package openvswitch brings the daemons, their tools and the kernel module.
	// olsrd is left out: any routing daemon will do, and some meshes build their own.
	depends = "openvswitch"
)

// pack is the content of a package, in either format.
type pack struct {
	version, arch string
	modified      time.Time
	files         []file
	scripts       map[string][]byte
}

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
	if err := p.read(*binary, *notices); err != nil {
		return err
	}
	data, err := format(p)
	if err != nil {
		return err
	}
	return os.WriteFile(*out, data, 0o644)
}

func (p *pack) read(binary, notices string) error {
	program, err := os.ReadFile(binary)
	if err != nil {
		return err
	}
	licences, err := os.ReadFile(notices)
	if err != nil {
		return err
	}
	p.files = []file{{"usr/sbin/" + name, 0o755, program}, {"usr/share/licenses/" + name + "/NOTICES", 0o644, licences}}
	p.scripts = map[string][]byte{}
	for _, script := range []string{"postinst", "prerm", "post-upgrade"} {
		if p.scripts[script], err = os.ReadFile(filepath.Join("packaging/scripts", script)); err != nil {
			return err
		}
	}
	tree := os.DirFS("openwrt/files")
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
