package main

import (
	"archive/tar"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
)

// ipk is the format of opkg, up to OpenWrt 24.10: a gzipped tar of two more.
func ipk(p pack) ([]byte, error) {
	gnu := dialect{format: tar.FormatGNU, prefix: "./"}
	data, err := gnu.archive(p.modified, withParents(p.files))
	if err != nil {
		return nil, err
	}
	fields := fmt.Appendf(nil, "Package: %s\nVersion: %s\nDepends: %s\nSection: %s\nArchitecture: %s\nInstalled-Size: %d\nDescription: %s\n",
		p.name, p.version, strings.Join(p.depends, ", "), p.section, p.arch, p.installedSize(), p.description)
	var conffiles []byte
	if p.conffile != "" {
		conffiles = []byte(p.conffile + "\n")
	}
	control, err := gnu.archive(p.modified, present([]file{
		{"control", 0o644, fields},
		{"conffiles", 0o644, conffiles},
		{"postinst", 0o755, p.scripts["postinst"]},
		{"prerm", 0o755, p.scripts["prerm"]},
		{"postrm", 0o755, p.scripts["postrm"]},
	}))
	if err != nil {
		return nil, err
	}
	return gnu.archive(p.modified, []file{
		{"debian-binary", 0o644, []byte("2.0\n")},
		{"data.tar.gz", 0o644, data},
		{"control.tar.gz", 0o644, control},
	})
}

// apk is version 2 of apk's format, unsigned: a control stream, then a data stream that it names by hash.
func apk(p pack) ([]byte, error) {
	p.files = slices.Concat(p.files, apkLists(p))
	if p.arch == anyArch {
		p.arch = "noarch"
	}
	data, err := dialect{format: tar.FormatPAX, checksums: true}.archive(p.modified, withParents(p.files))
	if err != nil {
		return nil, err
	}
	info := fmt.Appendf(nil, "pkgname = %s\npkgver = %s\npkgdesc = %s\nbuilddate = %d\nsize = %d\narch = %s\norigin = %[1]s\ndepend = %[7]s\ndatahash = %[8]x\n",
		p.name, p.version, p.description, p.modified.Unix(), p.installedSize(), p.arch, strings.Join(p.depends, "\ndepend = "), sha256.Sum256(data))
	control, err := dialect{format: tar.FormatUSTAR, open: true}.archive(p.modified, present([]file{
		{".PKGINFO", 0o644, info},
		{".post-install", 0o755, p.scripts["postinst"]},
		{".post-upgrade", 0o755, p.scripts["post-upgrade"]},
		{".pre-deinstall", 0o755, p.scripts["prerm"]},
		{".post-deinstall", 0o755, p.scripts["postrm"]},
	}))
	return append(control, data...), err
}

// present leaves out the control files that a package has no content for.
func present(files []file) []file {
	return slices.DeleteFunc(files, func(f file) bool { return f.data == nil })
}

// apkLists are the files from which OpenWrt's scripts learn of init scripts, and sysupgrade of conffiles.
func apkLists(p pack) []file {
	base := "lib/apk/packages/" + p.name
	var paths []string
	var shipped []byte
	for _, f := range p.files {
		paths = append(paths, "/"+f.path+"\n")
		if "/"+f.path == p.conffile {
			shipped = f.data
		}
	}
	slices.Sort(paths)
	lists := []file{{base + ".list", 0o644, []byte(strings.Join(paths, ""))}}
	if p.conffile == "" {
		return lists
	}
	return append(lists,
		file{base + ".conffiles", 0o644, []byte(p.conffile + "\n")},
		file{base + ".conffiles_static", 0o644, fmt.Appendf(nil, "%s %x\n", p.conffile, sha256.Sum256(shipped))})
}
