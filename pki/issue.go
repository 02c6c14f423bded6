package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// A File is one that Issue made or found.
type File struct {
	Path    string
	Created bool
}

// Issue makes sure that dir holds an authority (ca.pem), a controllers' identity
// (controller.pem) and one for each router (ADDRESS.pem), and returns those files
// in that order. It never overwrites one.
func Issue(dir string, routers []netip.Addr) ([]File, error) {
	for _, addr := range routers {
		if !addr.Is4() {
			return nil, fmt.Errorf("%s: a router is named by its IPv4 address on its first mesh interface", addr)
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	authority, file, err := loadAuthority(dir)
	if err != nil {
		return nil, err
	}
	members := []x509.Certificate{{Subject: pkix.Name{CommonName: "controller"}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}}}
	for _, addr := range routers {
		members = append(members, x509.Certificate{
			Subject: pkix.Name{CommonName: addr.String()}, IPAddresses: []net.IP{addr.AsSlice()}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
		})
	}
	files := []File{file}
	for _, member := range members {
		member.KeyUsage = x509.KeyUsageDigitalSignature
		file, err := create(filepath.Join(dir, member.Subject.CommonName+".pem"), member, &authority)
		if err == nil && !file.Created {
			err = checkSigned(file.Path, authority.Leaf)
		}
		if err != nil {
			return files, err
		}
		files = append(files, file)
	}
	return files, nil
}

func loadAuthority(dir string) (tls.Certificate, File, error) {
	path := filepath.Join(dir, "ca.pem")
	if !exists(path) && hasMembers(dir) {
		return tls.Certificate{}, File{}, fmt.Errorf("%s is missing, and a new authority would not match the files beside it: restore it, or use a new folder", path)
	}
	file, err := create(path, x509.Certificate{
		Subject: pkix.Name{CommonName: "o2o mesh authority"}, IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
	}, nil)
	if err != nil {
		return tls.Certificate{}, file, err
	}
	text, err := readFile(path, maxFile)
	if err != nil {
		return tls.Certificate{}, file, err
	}
	authority, err := tls.X509KeyPair(text, text)
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return authority, file, err
}

// hasMembers reports whether a folder has a file that Issue would have made for a controller or a router.
func hasMembers(dir string) bool {
	entries, _ := os.ReadDir(dir) // create reports a folder that cannot be used
	return slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
		name, isPEM := strings.CutSuffix(e.Name(), ".pem")
		_, notAddress := netip.ParseAddr(name)
		return isPEM && (name == "controller" || notAddress == nil)
	})
}

func checkSigned(path string, authority *x509.Certificate) error {
	id, err := Load(path)
	if err == nil && id.certificate.Leaf.CheckSignatureFrom(authority) != nil {
		return fmt.Errorf("%s is from another authority than the ca.pem beside it: restore that one, or move the file away to get a new one", path)
	}
	return err
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// create writes a new key and its certificate, signed by itself if authority is nil.
func create(path string, template x509.Certificate, authority *tls.Certificate) (File, error) {
	if exists(path) {
		return File{Path: path}, nil
	}
	// Nobody should climb to a roof because a date has passed. RFC 5280 gives this end for "never".
	template.NotBefore, template.NotAfter = time.Unix(0, 0), time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return File{}, err
	}
	parent, signer, trust := &template, crypto.PrivateKey(key), []byte(nil)
	if authority != nil {
		parent, signer, trust = authority.Leaf, authority.PrivateKey, block("CERTIFICATE", authority.Leaf.Raw)
	}
	certificate, err := x509.CreateCertificate(rand.Reader, &template, parent, key.Public(), signer)
	if err != nil {
		return File{}, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return File{}, err
	}
	return File{Path: path, Created: true}, writeNew(path, slices.Concat(block("PRIVATE KEY", private), block("CERTIFICATE", certificate), trust))
}

func block(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}

// writeNew leaves the whole file, for its owner only, or none.
func writeNew(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}
