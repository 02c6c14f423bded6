// Package pki is the mutual TLS between agents and controllers: one authority
// for a mesh, and one file for each member.
//
// A router's certificate names the IPv4 address that is its datapath id, and is
// good only for a TLS client. A controller's names no address, since it may be
// found at any, and is good only for a server. So a key from a stolen router
// passes for that router and for nothing else.
package pki

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"time"
)

const maxFile = 64 << 10

// An Identity is a member's key and certificate, and the authorities that it trusts.
type Identity struct {
	certificate tls.Certificate
	authorities *x509.CertPool
}

// Load reads a PEM file with a private key, its certificate, and then the
// certificate of each authority to trust.
func Load(path string) (Identity, error) {
	text, err := readFile(path, maxFile)
	if err != nil {
		return Identity{}, err
	}
	id, err := parse(text)
	if err != nil {
		return Identity{}, fmt.Errorf("%s: %w", path, err)
	}
	return id, nil
}

func readFile(path string, limit int) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if len(text) > limit {
		return nil, fmt.Errorf("%s is larger than %d KiB", path, limit>>10)
	}
	return bytes.TrimPrefix(text, []byte("\ufeff")), err
}

func parse(text []byte) (Identity, error) {
	if bytes.Count(text, []byte("PRIVATE KEY-----")) > 2 { // each key has two such lines
		return Identity{}, errors.New("it holds a second private key. If that is the authority's, it must not leave ca.pem: append only the certificate")
	}
	certificate, err := tls.X509KeyPair(text, text)
	if err != nil {
		return Identity{}, err
	}
	if len(certificate.Certificate) < 2 {
		return Identity{}, errors.New("the authority's certificate must follow the member's own")
	}
	id := Identity{certificate: certificate, authorities: x509.NewCertPool()}
	for _, der := range certificate.Certificate[1:] {
		authority, err := x509.ParseCertificate(der)
		if err != nil {
			return Identity{}, err
		}
		id.authorities.AddCert(authority)
	}
	id.certificate.Certificate = certificate.Certificate[:1] // the peer has the authority's
	return id, nil
}

// Router returns the address that the identity is for, or the zero address if it is not a router's.
func (id Identity) Router() netip.Addr { return routerOf(id.certificate.Leaf) }

// PeerRouter returns the address in the certificate of the router at the other
// end of a finished handshake. Its datapath id must equal that.
func PeerRouter(state tls.ConnectionState) netip.Addr {
	if len(state.PeerCertificates) == 0 {
		return netip.Addr{}
	}
	return routerOf(state.PeerCertificates[0])
}

func routerOf(c *x509.Certificate) (addr netip.Addr) {
	if len(c.IPAddresses) == 1 {
		addr, _ = netip.AddrFromSlice(c.IPAddresses[0].To4())
	}
	return addr
}

// Agent returns the TLS configuration of a router, which accepts only controllers.
func (id Identity) Agent() *tls.Config { return id.config(x509.ExtKeyUsageServerAuth) }

// Controller returns the TLS configuration of a controller, which accepts only routers.
func (id Identity) Controller() *tls.Config { return id.config(x509.ExtKeyUsageClientAuth) }

func (id Identity) config(peerUsage x509.ExtKeyUsage) *tls.Config {
	return &tls.Config{
		MinVersion:   tls.VersionTLS12,
		Certificates: []tls.Certificate{id.certificate},
		ClientAuth:   tls.RequireAnyClientCert,
		// Post-quantum key shares would double the handshake, on a slow router and a lossy link.
		CurvePreferences:       []tls.CurveID{tls.X25519, tls.CurveP256},
		SessionTicketsDisabled: true,
		// The standard check wants a host name and a right clock; verify does without.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			return id.verify(state.PeerCertificates, peerUsage, time.Now())
		},
	}
}

// verify takes a clock that is behind the certificate for one that is not set
// yet: a router has none at boot, and may need the mesh to get the time.
func (id Identity) verify(chain []*x509.Certificate, usage x509.ExtKeyUsage, now time.Time) error {
	if len(chain) == 0 {
		return errors.New("the peer has no certificate")
	}
	leaf := chain[0]
	if !slices.Contains(leaf.ExtKeyUsage, usage) { // Verify takes a missing list for "anything"
		return errors.New("the peer's certificate is for the other role")
	}
	if now.Before(leaf.NotBefore) {
		now = leaf.NotBefore
	}
	_, err := leaf.Verify(x509.VerifyOptions{Roots: id.authorities, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{usage}})
	return err
}
