// Package crltest gives tests CAs that publish CRLs on loopback, and logs that follow them.
package crltest

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

// Must returns v, and panics on an error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A World is one test's clock and CRL host.
type World struct {
	tb     testing.TB
	start  time.Time
	offset atomic.Int64
	host   *httptest.Server

	mu       sync.Mutex
	files    map[string]http.Handler
	requests map[string]int
}

// NewWorld returns a world whose clock stands at start until it is moved.
func NewWorld(tb testing.TB, start time.Time) *World {
	w := &World{tb: tb, start: start, files: make(map[string]http.Handler), requests: make(map[string]int)}
	w.host = httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		w.mu.Lock()
		h := w.files[r.URL.Path[1:]]
		w.requests[r.URL.Path[1:]]++
		w.mu.Unlock()
		if h == nil {
			h = http.NotFoundHandler()
		}
		h.ServeHTTP(rw, r)
	}))
	tb.Cleanup(w.host.Close)
	return w
}

// Now reads the clock.
func (w *World) Now() time.Time { return w.start.Add(time.Duration(w.offset.Load())) }

// Advance moves the clock.
func (w *World) Advance(d time.Duration) { w.offset.Add(int64(d)) }

// URL returns where the host serves a file.
func (w *World) URL(file string) string { return w.host.URL + "/" + file }

// Handle has h answer for a file.
func (w *World) Handle(file string, h http.HandlerFunc) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.files[file] = h
}

// Publish serves a file, with an entity tag.
func (w *World) Publish(file string, content []byte) {
	w.Handle(file, func(rw http.ResponseWriter, r *http.Request) {
		rw.Header().Set("ETag", fmt.Sprintf(`"%x"`, sha256.Sum256(content)))
		http.ServeContent(rw, r, "", time.Time{}, bytes.NewReader(content))
	})
}

// Requests counts the requests for a file.
func (w *World) Requests(file string) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.requests[file]
}

// A Cert is a certificate with its key and its way to a root. It may be a CA.
type Cert struct {
	Chain chain.Chain
	Key   crypto.Signer

	world  *World
	number int64 // of its last CRL
}

// An Option changes a certificate before it is signed.
type Option func(template *x509.Certificate, key *crypto.Signer)

// At names files of the host as the distribution points.
func (w *World) At(files ...string) Option {
	return func(t *x509.Certificate, _ *crypto.Signer) {
		for _, file := range files {
			t.CRLDistributionPoints = append(t.CRLDistributionPoints, w.URL(file))
		}
	}
}

// IsCA makes a CA.
func IsCA(t *x509.Certificate, _ *crypto.Signer) {
	t.BasicConstraintsValid, t.IsCA, t.KeyUsage = true, true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign
	t.DNSNames, t.NotAfter = nil, t.NotAfter.AddDate(10, 0, 0)
}

// IsPrecert makes a precertificate.
func IsPrecert(t *x509.Certificate, _ *crypto.Signer) {
	poison := asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 3}
	t.ExtraExtensions = append(t.ExtraExtensions, pkix.Extension{Id: poison, Critical: true, Value: asn1.NullBytes})
}

// KeyOf uses the key of another certificate.
func KeyOf(other *Cert) Option {
	return func(_ *x509.Certificate, key *crypto.Signer) { *key = other.Key }
}

// Root returns a new root.
func (w *World) Root(name string) *Cert { return (&Cert{world: w}).Issue(name, IsCA) }

// Issue returns a certificate that is valid for 90 days, unless an option says otherwise.
func (c *Cert) Issue(name string, options ...Option) *Cert {
	now := c.world.Now()
	t := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotBefore: now.Add(-time.Hour), NotAfter: now.AddDate(0, 0, 90)}
	var key crypto.Signer = testca.NewKey()
	for _, option := range options {
		option(t, &key)
	}
	issuer, issuerKey := t, key
	if c.Chain != nil {
		issuer, issuerKey = c.Chain[0], c.Key
	}
	cert := Must(x509.ParseCertificate(Must(x509.CreateCertificate(rand.Reader, t, issuer, key.Public(), issuerKey))))
	return &Cert{Chain: append(chain.Chain{cert}, c.Chain...), Key: key, world: c.world}
}

// Via returns c with another certificate of its issuer.
func (c *Cert) Via(issuer *Cert) *Cert {
	return &Cert{Chain: append(chain.Chain{c.Chain[0]}, issuer.Chain...), Key: c.Key, world: c.world}
}

// CRL returns the CA's next list, which is good for a day.
func (c *Cert) CRL(revoked ...*Cert) []byte {
	return c.CRLWith(func(*x509.RevocationList) {}, revoked...)
}

// CRLWith is CRL with a change to the list before it is signed.
func (c *Cert) CRLWith(change func(*x509.RevocationList), revoked ...*Cert) []byte {
	c.number++
	now := c.world.Now()
	t := &x509.RevocationList{Number: big.NewInt(c.number), ThisUpdate: now, NextUpdate: now.Add(24 * time.Hour)}
	for _, r := range revoked {
		t.RevokedCertificateEntries = append(t.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: r.Chain[0].SerialNumber, RevocationTime: now})
	}
	change(t)
	return Must(x509.CreateRevocationList(rand.Reader, t, c.Chain[0], c.Key))
}

// SHA1 has a list signed with SHA-1.
func SHA1(l *x509.RevocationList) { l.SignatureAlgorithm = x509.ECDSAWithSHA1 }
