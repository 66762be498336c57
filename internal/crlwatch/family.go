package crlwatch

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/pki/family"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// A familyChain is the chain that some of the log's certificates share, with a stand-in for them in
// first place.
type familyChain struct {
	key   family.Key
	chain chain.Chain
	urls  [][]string // of each certificate but the root
}

type liveFamily struct {
	*familyChain
	current int
}

// A familyCache has the chains of the log's families, each read from the store once.
type familyCache struct {
	log Log
	cas *caSet // is told of each issuer

	mu       sync.Mutex // guards both maps
	families map[family.Key]*familyChain
	issuers  map[entry.Digest]*x509.Certificate // of every family met
}

func newFamilyCache(log Log, cas *caSet) *familyCache {
	return &familyCache{log: log, cas: cas, families: make(map[family.Key]*familyChain), issuers: make(map[entry.Digest]*x509.Certificate)}
}

// live returns the families that have current certificates.
func (fc *familyCache) live(ctx context.Context) ([]liveFamily, error) {
	fc.mu.Lock()
	defer fc.mu.Unlock()
	summaries, err := fc.log.Families()
	if err != nil {
		return nil, err
	}
	live := make([]liveFamily, len(summaries))
	for i, s := range summaries {
		if fc.families[s.Key] == nil {
			c, err := fc.log.Chain(ctx, s.Sample)
			if err != nil {
				return nil, err
			}
			fc.families[s.Key] = fc.newFamily(s.Key, c)
		}
		live[i] = liveFamily{familyChain: fc.families[s.Key], current: s.Current}
	}

	if len(fc.families) > len(live) {
		clear(fc.families)
		for _, f := range live {
			fc.families[f.key] = f.familyChain
		}
	}
	return live, nil
}

// newFamily has families share their issuers' certificates. The caller has locked fc.mu.
func (fc *familyCache) newFamily(key family.Key, c chain.Chain) *familyChain {
	f := &familyChain{key: key, chain: chain.Chain{standIn(c[0])}}
	for i, issuer := range c[1:] {
		digest := sha256.Sum256(issuer.Raw)
		if fc.issuers[digest] == nil {
			fc.issuers[digest] = issuer
			fc.cas.add(issuer)
		}
		f.chain = append(f.chain, fc.issuers[digest])
		f.urls = append(f.urls, urlsOf(c[i]))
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
	issuerAltName, distributionPoints, freshest := asn1.ObjectIdentifier{2, 5, 29, 18}, asn1.ObjectIdentifier{2, 5, 29, 31}, asn1.ObjectIdentifier{2, 5, 29, 46}
	for _, e := range cert.Extensions {
		if e.Id.Equal(issuerAltName) || e.Id.Equal(distributionPoints) || e.Id.Equal(freshest) {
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
