package crlwatch

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
)

// A family is the chain that some of the log's certificates share, with a stand-in for them in
// first place.
type family struct {
	key   ctlog.FamilyKey
	chain chain.Chain
	urls  [][]string // of each certificate but the root
}

type liveFamily struct {
	*family
	current int
}

// liveFamilies returns the families that have current certificates.
func (w *Watcher) liveFamilies(ctx context.Context) ([]liveFamily, error) {
	w.familyMu.Lock()
	defer w.familyMu.Unlock()
	summaries := w.cfg.Log.Families()
	live := make([]liveFamily, len(summaries))
	for i, s := range summaries {
		if w.families[s.Key] == nil {
			c, err := w.cfg.Log.Chain(ctx, s.Sample)
			if err != nil {
				return nil, err
			}
			w.families[s.Key] = w.newFamily(s.Key, c)
		}
		live[i] = liveFamily{w.families[s.Key], s.Current}
	}
	if len(w.families) > len(live) {
		clear(w.families)
		for _, f := range live {
			w.families[f.key] = f.family
		}
	}
	return live, nil
}

func (w *Watcher) newFamily(key ctlog.FamilyKey, c chain.Chain) *family {
	f := &family{key: key, chain: chain.Chain{standIn(c[0])}}
	for i, issuer := range c[1:] {
		digest := sha256.Sum256(issuer.Raw)
		if w.issuers[digest] == nil {
			w.issuers[digest] = issuer
		}
		f.chain, f.urls = append(f.chain, w.issuers[digest]), append(f.urls, urlsOf(c[i]))
	}
	return f
}

// standIn keeps only what decides which lists cover cert. It never expires, since the rest of the
// family may outlive cert.
func standIn(cert *x509.Certificate) *x509.Certificate {
	s := &x509.Certificate{
		RawIssuer: slices.Clone(cert.RawIssuer), CRLDistributionPoints: cert.CRLDistributionPoints,
		BasicConstraintsValid: cert.BasicConstraintsValid, IsCA: cert.IsCA,
		NotAfter: time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC),
	}
	distributionPoints, freshest := asn1.ObjectIdentifier{2, 5, 29, 31}, asn1.ObjectIdentifier{2, 5, 29, 46}
	for _, e := range cert.Extensions {
		if e.Id.Equal(distributionPoints) || e.Id.Equal(freshest) {
			s.Extensions = append(s.Extensions, pkix.Extension{Id: e.Id, Value: slices.Clone(e.Value)})
		}
	}
	return s
}

// Limits on the URLs that one certificate, or one list, can have the log follow.
const (
	maxURLs      = 8
	maxURLLength = 2048
)

func urlsOf(cert *x509.Certificate) []string {
	if len(cert.CRLDistributionPoints) == 0 {
		return nil
	}
	return fewURLs(crl.URLs(cert))
}

func fewURLs(urls []string) (few []string) {
	for _, url := range urls {
		if len(url) <= maxURLLength && len(few) < maxURLs {
			few = append(few, url)
		}
	}
	return few
}

// knownIssuers returns the roots, and the CAs of logged certificates and of held lists.
func (w *Watcher) knownIssuers(ctx context.Context) ([]*x509.Certificate, error) {
	if _, err := w.liveFamilies(ctx); err != nil {
		return nil, err
	}
	known := slices.Clone(w.cfg.Roots().Certificates())
	for _, h := range w.all() {
		known = append(known, h.signer)
	}
	w.familyMu.Lock()
	defer w.familyMu.Unlock()
	for _, issuer := range w.issuers {
		known = append(known, issuer)
	}
	return known, nil
}
