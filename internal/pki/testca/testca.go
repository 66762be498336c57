// Package testca is a throw-away certificate authority for the demo, tests and benchmarks.
package testca

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"net"
	"net/url"
	"strings"
	"time"
)

// A CA is a root with one intermediate, which issues the certificates.
type CA struct {
	Root, Intermediate       *x509.Certificate
	RootKey, IntermediateKey crypto.Signer
	now                      func() time.Time
}

// NewKey returns a P-256 key.
func NewKey() *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		panic(err) // crypto/rand does not fail
	}
	return key
}

// New returns a CA that dates its certificates by now.
func New(now func() time.Time) (*CA, error) {
	ca := &CA{RootKey: NewKey(), IntermediateKey: NewKey(), now: now}
	tag := rand.Text()[:6]
	template := func(role string) *x509.Certificate {
		return &x509.Certificate{
			Subject:   pkix.Name{CommonName: "ctstaple test " + role + " " + tag},
			NotBefore: now().Add(-24 * time.Hour), NotAfter: now().AddDate(20, 0, 0),
			BasicConstraintsValid: true, IsCA: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
		}
	}

	var err error
	root := template("root")
	ca.Root, err = create(root, root, ca.RootKey.Public(), ca.RootKey)
	if err != nil {
		return nil, err
	}
	ca.Intermediate, err = create(template("intermediate"), ca.Root, ca.IntermediateKey.Public(), ca.RootKey)
	if err != nil {
		return nil, err
	}
	return ca, nil
}

func create(template, issuer *x509.Certificate, key crypto.PublicKey, issuerKey crypto.Signer) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, key, issuerKey)
	if err != nil {
		return nil, err
	}
	return x509.ParseCertificate(der)
}

// Pool returns a pool with the root.
func (ca *CA) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(ca.Root)
	return pool
}

// Template returns a 90-day server and client certificate for host names, IP addresses, URIs and
// e-mail addresses.
func (ca *CA) Template(names ...string) *x509.Certificate {
	t := &x509.Certificate{
		NotBefore: ca.now().Add(-time.Hour), NotAfter: ca.now().Add(90 * 24 * time.Hour),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, name := range names {
		if ip := net.ParseIP(name); ip != nil {
			t.IPAddresses = append(t.IPAddresses, ip)
		} else if u, err := url.Parse(name); err == nil && u.Scheme != "" {
			t.URIs = append(t.URIs, u)
		} else if strings.Contains(name, "@") {
			t.EmailAddresses = append(t.EmailAddresses, name)
		} else {
			t.DNSNames = append(t.DNSNames, name)
		}
	}
	return t
}

// Sign issues a certificate from template for key, or for a new key if that is nil. The chain
// holds the intermediate.
func (ca *CA) Sign(template *x509.Certificate, key crypto.Signer) (tls.Certificate, error) {
	if key == nil {
		key = NewKey()
	}
	leaf, err := create(template, ca.Intermediate, key.Public(), ca.IntermediateKey)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.Certificate{Certificate: [][]byte{leaf.Raw, ca.Intermediate.Raw}, PrivateKey: key, Leaf: leaf}, nil
}
