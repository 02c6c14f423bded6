package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"

	"o2o/internal/safefile"
)

// maxRevokedFile holds about 2,000 certificates.
const maxRevokedFile = 1 << 20

// Revoked is a list of routers' certificates that no longer count. It is a file of those certificates and
// not a CRL, which an authority of an earlier release has no right to sign.
type Revoked struct{ keys map[string]bool }

// LoadRevoked reads a list that Revoke has written. The file may be empty.
func LoadRevoked(path string) (Revoked, error) {
	text, err := readFile(path, maxRevokedFile)
	if err != nil {
		return Revoked{}, err
	}
	list, err := parseRevoked(text)
	if err != nil {
		return Revoked{}, fmt.Errorf("%s: %w", path, err)
	}
	return list, nil
}

func parseRevoked(text []byte) (Revoked, error) {
	list, blocks := Revoked{map[string]bool{}}, 0
	b, rest := pem.Decode(text)
	for ; b != nil; b, rest = pem.Decode(rest) {
		blocks++
		if b.Type != "CERTIFICATE" {
			return list, fmt.Errorf("it holds a %.40q, and must hold only certificates", b.Type)
		}
		c, err := x509.ParseCertificate(b.Bytes)
		if err != nil {
			return list, err
		}
		list.keys[string(c.RawSubjectPublicKeyInfo)] = true
	}
	if len(bytes.TrimSpace(rest)) > 0 || blocks != bytes.Count(text, []byte("-----BEGIN")) {
		return list, errors.New("it is cut off or damaged; it must hold only certificates, as PEM")
	}
	return list, nil
}

// Has reports whether the peer of a finished handshake has a key that is on the list.
func (r Revoked) Has(state tls.ConnectionState) bool {
	return len(state.PeerCertificates) > 0 && r.keys[string(state.PeerCertificates[0].RawSubjectPublicKeyInfo)]
}

// Revoke adds a router's certificate to revoked.pem in dir, and then removes the router's file,
// so that Issue makes a new one. It returns the list's path.
func Revoke(dir string, router netip.Addr) (string, error) {
	path, member := filepath.Join(dir, "revoked.pem"), filepath.Join(dir, router.String()+".pem")
	id, err := Load(member)
	if err != nil {
		return "", fmt.Errorf("cannot revoke %s without its file: %w", router, err)
	}
	text, err := readFile(path, maxRevokedFile)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if _, err := parseRevoked(text); err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	if len(text) > 0 && !bytes.HasSuffix(text, []byte("\n")) {
		text = append(text, '\n')
	}
	text = append(text, block("CERTIFICATE", id.certificate.Leaf.Raw)...)
	if len(text) > maxRevokedFile {
		return "", fmt.Errorf("%s would be larger than %d KiB; make a new authority", path, maxRevokedFile>>10)
	}
	if err := safefile.Write(path, text, 0o644); err != nil {
		return "", err
	}
	return path, os.Remove(member)
}
