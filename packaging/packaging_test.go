// Package packaging_test builds the OpenWrt packages as a user does, and runs what is in them.
package packaging_test

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"debug/buildinfo"
	"debug/elf"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"o2o/agent/config"
)

const (
	version = "1.2.3"
	// maxMIPSPackage is the project's budget for the routers with the least flash.
	maxMIPSPackage = 3_500_000
	// maxStaticData is what each process may commit before it has done anything. With
	// vm.overcommit_memory=2 the kernel charges for writable segments whether or not they are used.
	maxStaticData = 2 << 20
)

// run runs a shell script from the project's root, with args as $1 and on.
func run(t *testing.T, script string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", append([]string{"-ec", script, "sh"}, args...)...)
	cmd.Dir = ".."
	cmd.Env = append(os.Environ(), "MAKEFLAGS=")
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", script, args, err, out)
	}
	return string(out)
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func contains(t *testing.T, what, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%s lacks %q:\n%s", what, want, text)
		}
	}
}

// build returns the path of a fresh package, after checking its checksum.
func build(t *testing.T, format, arch string) string {
	t.Helper()
	dist := t.TempDir()
	run(t, `make "$1" ARCH="$2" DIST="$3" VERSION="$4"; cd "$3"; sha256sum -c SHA256SUMS`, format, arch, dist, version)
	return filepath.Join(dist, fmt.Sprintf("o2o_%s-r1_%s.%s", version, arch, format))
}

// unpackIPK returns the folders that hold the package's files and its control files.
func unpackIPK(t *testing.T, ipk string) (root, control string) {
	t.Helper()
	root, control = t.TempDir(), t.TempDir()
	run(t, `tar -xzOf "$1" ./data.tar.gz | tar -xzpC "$2"; tar -xzOf "$1" ./control.tar.gz | tar -xzpC "$3"`, ipk, root, control)
	return root, control
}

func TestBinariesRunOnTheirProcessors(t *testing.T) {
	for arch, qemu := range map[string]string{
		"mips_24kc":     "qemu-mips-static -cpu 24Kc",
		"mipsel_24kc":   "qemu-mipsel-static -cpu 24Kc",
		"arm_cortex-a9": "qemu-arm-static -cpu cortex-a9,vfp=off,neon=off",
	} {
		t.Run(arch, func(t *testing.T) {
			ipk := build(t, "ipk", arch)
			if size := len(read(t, ipk)); strings.HasPrefix(arch, "mips") && size > maxMIPSPackage {
				t.Errorf("the package has %d bytes, over the limit of %d", size, maxMIPSPackage)
			}
			root, _ := unpackIPK(t, ipk)
			out := run(t, `cd "$1"; $2 usr/sbin/o2o --version; $2 usr/sbin/o2o flow add --help; $2 usr/sbin/o2o check --config etc/config/o2o
				echo 'option devise x' >>etc/config/o2o; ! $2 usr/sbin/o2o check --config etc/config/o2o`, root, qemu)
			contains(t, "the output", out, version, "--source-port PORT", "is valid. The service is disabled", `did you mean "device"?`)

			program := read(t, root+"/usr/sbin/o2o")
			binary, err := elf.NewFile(bytes.NewReader(program))
			if err != nil || slices.ContainsFunc(binary.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
				t.Fatalf("not a static binary (%v)", err)
			}
			var writable uint64
			for _, p := range binary.Progs {
				if p.Type == elf.PT_LOAD && p.Flags&elf.PF_W != 0 {
					writable += p.Memsz
				}
			}
			if writable == 0 || writable > maxStaticData {
				t.Errorf("the binary has %d bytes of static data; the limit is %d", writable, maxStaticData)
			}
			if bytes.Contains(program, []byte("text/template.(*state)")) {
				t.Error("text/template is linked, so the linker has kept every unused method")
			}
		})
	}
}

func TestParsersOnBigEndianMIPS(t *testing.T) {
	run(t, `packaging/cross-go mips_24kc test -vet=off -exec 'qemu-mips-static -cpu 24Kc' ./ovs/openflow ./openwrt/uci ./agent/config`)
}

func TestIPK(t *testing.T) {
	ipk := build(t, "ipk", "mips_24kc")
	if got := run(t, `tar -tzf "$1"`, ipk); got != "./debian-binary\n./data.tar.gz\n./control.tar.gz\n" {
		t.Errorf("the members are %q", got)
	}
	listing := strings.Join(strings.Fields(run(t, `tar -xzOf "$1" ./data.tar.gz | tar -tvz | awk '{ print $1, $2, $6 }'`, ipk)), " ")
	contains(t, "the data", listing, "drwxr-xr-x root/root ./usr/libexec/ ", "-rw-r--r-- root/root ./etc/config/o2o ",
		"-rwxr-xr-x root/root ./etc/init.d/o2o ", "-rwxr-xr-x root/root ./usr/libexec/rpcd/o2o ", "-rwxr-xr-x root/root ./usr/sbin/o2o",
		"-rwxr-xr-x root/root ./usr/libexec/o2o-start-ovs ")

	root, control := unpackIPK(t, ipk)
	notices := string(read(t, root+"/usr/share/licenses/o2o/NOTICES"))
	contains(t, "the notices", notices, "= Go: LICENSE\n", "Copyright 2009 The Go Authors", "Apache License", "Simon Eskildsen")
	built, err := buildinfo.ReadFile(root + "/usr/sbin/o2o")
	if err != nil || len(built.Deps) == 0 {
		t.Fatalf("the binary names no modules: %v", err)
	}
	for _, module := range built.Deps {
		contains(t, "the notices", notices, "= "+module.Path+" "+module.Version+": ")
	}
	size := 0
	if err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			size += len(read(t, path))
		}
		return err
	}); err != nil {
		t.Fatal(err)
	}
	contains(t, "the control files", run(t, `cd "$1"; test -x postinst; test -x prerm; cat control conffiles`, control),
		"Version: 1.2.3-r1\n", "Architecture: mips_24kc\n", "Depends: openvswitch\n", fmt.Sprintf("Installed-Size: %d\n", size), "\n/etc/config/o2o\n")
}

func TestAPK(t *testing.T) {
	apk := build(t, "apk", "mips_24kc")
	rest := bytes.NewBuffer(read(t, apk))
	control, err := gzip.NewReader(rest)
	if err != nil {
		t.Fatal(err)
	}
	control.Multistream(false)
	info, err := io.ReadAll(control)
	if err != nil {
		t.Fatal(err)
	}
	contains(t, "the control stream", string(info), "pkgver = 1.2.3-r1\n", "arch = mips_24kc\n", "depend = openvswitch\n",
		fmt.Sprintf("datahash = %x\n", sha256.Sum256(rest.Bytes())))
	out := run(t, `cd "$2"; tar --warning=no-unknown-keyword -xzf "$1"
		test -x .post-install; test -x .post-upgrade; test -x .pre-deinstall
		cat lib/apk/packages/o2o.list; qemu-mips-static usr/sbin/o2o --version`, apk, t.TempDir())
	contains(t, "the data stream", out, "/etc/init.d/o2o\n", "/etc/init.d/o2o-rollback\n", version)
}

// copyProject returns a copy of the sources, with new times and with modes that a strict umask gives.
func copyProject(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	run(t, `umask 077; tar --exclude=./.git --exclude=./bin --exclude=./build --exclude=./dist --exclude=node_modules -c . |
		tar -xmC "$1" --no-same-permissions --no-same-owner`, dir)
	return dir
}

func TestBuildsAreReproducible(t *testing.T) {
	run(t, `export SOURCE_DATE_EPOCH=1700000000
		make ipk apk ARCH=mips_24kc DIST="$1/first"
		cd "$1"
		make ipk apk ARCH=mips_24kc
		cmp first/SHA256SUMS dist/SHA256SUMS`, copyProject(t))
}

func TestShippedConfigShowsTheRealDefaults(t *testing.T) {
	text := read(t, "../openwrt/files/etc/config/o2o")
	shipped, err := config.Parse("shipped", text)
	if err != nil || shipped.Enabled {
		t.Fatalf("enabled: %v, error: %v", shipped.Enabled, err)
	}
	spelledOut, err := config.Parse("uncommented", bytes.ReplaceAll(text, []byte("#option"), []byte("option")))
	if err != nil || !spelledOut.Equal(shipped) {
		t.Errorf("with the comments in force: %+v, %v", spelledOut, err)
	}
}

// Removing the package must restore the router first, and an upgrade must not.
func TestScriptsUnderBusybox(t *testing.T) {
	dir := t.TempDir()
	// The scripts name OpenWrt's library by its absolute path; copies name one that only reports its calls.
	run(t, `for script in postinst prerm; do sed "s|/lib/functions.sh|$1/functions.sh|; s|/etc/init.d/|$1/|g" packaging/scripts/$script >"$1/$script"; done
		cd "$1"; mkdir -p "offline$1"
		echo 'default_postinst() { echo "start $pkgname"; }; default_prerm() { echo "stop $pkgname"; }' | tee functions.sh >"offline$1/functions.sh"
		printf '#!/bin/sh\necho "${0##*/} $*"; exit $FAIL\n' | tee o2o o2o-rollback >rpcd; chmod +x o2o* rpcd`, dir)
	for call, want := range map[string]string{
		"busybox ash prerm remove":                       "o2o setup --undo\nstop o2o\n",
		"busybox ash prerm 1.2.3-r1":                     "o2o setup --undo\nstop o2o\n",
		"FAIL=1 busybox ash prerm remove || echo kept":   "o2o setup --undo\nkept\n",
		"FAIL=127 busybox ash prerm remove | tail -n 1":  "stop o2o\n",
		"busybox ash prerm upgrade 2":                    "stop o2o\n",
		"IPKG_INSTROOT=offline busybox ash prerm remove": "stop o2o\n",
		"PKG_UPGRADE=1 busybox ash postinst configure":   "start o2o\nrpcd reload\n",
		"IPKG_INSTROOT=offline busybox ash postinst":     "start o2o\n",
		"IPKG_NO_SCRIPT=1 busybox ash postinst":          "",
	} {
		if got := run(t, `cd "$1"; PATH=$1:$PATH; `+call, dir); got != want {
			t.Errorf("%s: got %q, want %q", call, got, want)
		}
	}
	upgrade := run(t, `sed "s|/etc/init.d/|$1/|g" packaging/scripts/post-upgrade | busybox ash`, dir)
	contains(t, "post-upgrade", upgrade, "o2o restart", "o2o-rollback start")
	contains(t, "the rpcd plugin", run(t, "busybox ash openwrt/files/usr/libexec/rpcd/o2o list"), `{ "status": {}, `)
}
