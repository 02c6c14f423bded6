package main

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha1"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"
)

// file is a directory when its path ends in a slash.
type file struct {
	path string
	mode int64
	data []byte
}

// modeOf goes by content, since modes on disk depend on the builder's umask and file system.
func modeOf(data []byte) int64 {
	if bytes.HasPrefix(data, []byte("#!")) {
		return 0o755
	}
	return 0o644
}

// withParents sorts files and adds their directories, which neither opkg nor apk creates by itself.
func withParents(files []file) []file {
	all := slices.Clone(files)
	for _, f := range files {
		for dir := path.Dir(f.path); dir != "."; dir = path.Dir(dir) {
			all = append(all, file{path: dir + "/", mode: 0o755})
		}
	}
	slices.SortFunc(all, func(a, b file) int { return strings.Compare(a.path, b.path) })
	return slices.CompactFunc(all, func(a, b file) bool { return a.path == b.path })
}

// dialect is a kind of gzipped tar.
type dialect struct {
	format    tar.Format
	prefix    string
	checksums bool // in the form that apk reads
	open      bool // no end marker, as another archive follows
}

func (d dialect) archive(modified time.Time, files []file) ([]byte, error) {
	var out bytes.Buffer
	zip, err := gzip.NewWriterLevel(&out, gzip.BestCompression)
	if err != nil {
		return nil, err
	}
	w := tar.NewWriter(zip)
	for _, f := range files {
		h := &tar.Header{
			Name: d.prefix + f.path, Typeflag: tar.TypeReg, Mode: f.mode, Size: int64(len(f.data)),
			Uname: "root", Gname: "root", ModTime: modified, Format: d.format,
		}
		if strings.HasSuffix(f.path, "/") {
			h.Typeflag = tar.TypeDir
		} else if d.checksums {
			h.PAXRecords = map[string]string{"APK-TOOLS.checksum.SHA1": fmt.Sprintf("%x", sha1.Sum(f.data))}
		}
		if err := w.WriteHeader(h); err != nil {
			return nil, err
		}
		if _, err := w.Write(f.data); err != nil {
			return nil, err
		}
	}
	finish := w.Close
	if d.open {
		finish = w.Flush
	}
	err = errors.Join(finish(), zip.Close())
	return out.Bytes(), err
}
