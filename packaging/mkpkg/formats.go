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
	fields := fmt.Appendf(nil, "Package: %s\nVersion: %s\nDepends: %s\nSection: net\nArchitecture: %s\nInstalled-Size: %d\nDescription: %s\n",
		name, p.version, depends, p.arch, p.installedSize(), description)
	control, err := gnu.archive(p.modified, []file{
		{"control", 0o644, fields},
		{"conffiles", 0o644, []byte(conffile + "\n")},
		{"postinst", 0o755, p.scripts["postinst"]},
		{"prerm", 0o755, p.scripts["prerm"]},
	})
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
	p.files = slices.Concat(p.files, apkLists(p.files))
	data, err := dialect{format: tar.FormatPAX, checksums: true}.archive(p.modified, withParents(p.files))
	if err != nil {
		return nil, err
	}
	info := fmt.Appendf(nil, "pkgname = %s\npkgver = %s\npkgdesc = %s\nbuilddate = %d\nsize = %d\narch = %s\norigin = %[1]s\ndepend = %[7]s\ndatahash = %[8]x\n",
		name, p.version, description, p.modified.Unix(), p.installedSize(), p.arch, depends, sha256.Sum256(data))
	control, err := dialect{format: tar.FormatUSTAR, open: true}.archive(p.modified, []file{
		{".PKGINFO", 0o644, info},
		{".post-install", 0o755, p.scripts["postinst"]},
		{".post-upgrade", 0o755, p.scripts["post-upgrade"]},
		{".pre-deinstall", 0o755, p.scripts["prerm"]},
	})
	return append(control, data...), err
}

// apkLists are the files from which OpenWrt's scripts learn of init scripts, and sysupgrade of conffiles.
func apkLists(files []file) []file {
	const base = "lib/apk/packages/" + name
	var paths []string
	var shipped []byte
	for _, f := range files {
		paths = append(paths, "/"+f.path+"\n")
		if "/"+f.path == conffile {
			shipped = f.data
		}
	}
	slices.Sort(paths)
	return []file{
		{base + ".list", 0o644, []byte(strings.Join(paths, ""))},
		{base + ".conffiles", 0o644, []byte(conffile + "\n")},
		{base + ".conffiles_static", 0o644, fmt.Appendf(nil, "%s %x\n", conffile, sha256.Sum256(shipped))},
	}
}
