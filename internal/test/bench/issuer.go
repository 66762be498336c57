package main

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"math/big"
	mrand "math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/crypto/cryptobyte"
	der "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
)

const longLife = 90 * 24 * time.Hour

// An issuer makes P-256 certificates of the size and shape of a public CA's. It encodes them
// itself, since x509.CreateCertificate would take longer than the log that is being measured.
type issuer struct {
	*testca.CA
	extensions []pkix.Extension // those that all of its certificates share
	spkiPrefix []byte           // what comes before the point in a P-256 key
	seed       atomic.Uint64    // of the last names
}

func newIssuer(ca *testca.CA, crlAddr string) *issuer {
	template := ca.Template()
	template.Subject.CommonName = "model"
	template.BasicConstraintsValid = true
	template.CRLDistributionPoints = []string{"http://" + crlAddr + "/1.crl"}
	template.IssuingCertificateURL = []string{"http://" + crlAddr + "/issuer"}
	model := must(ca.Sign(template, nil)).Leaf

	const pointSize = 65
	spki := model.RawSubjectPublicKeyInfo
	return &issuer{CA: ca, extensions: model.Extensions, spkiPrefix: spki[:len(spki)-pointSize]}
}

// issue returns the next certificate, with its key.
func (i *issuer) issue() tls.Certificate { return i.issueUntil(time.Now().Add(longLife)) }

func (i *issuer) issueUntil(notAfter time.Time) tls.Certificate {
	key := testca.NewKey()
	names := syntheticNames(mrand.New(mrand.NewPCG(i.seed.Add(1), 0)))
	tbs := i.encodeTBS(names, &key.PublicKey, notAfter)
	digest := sha256.Sum256(tbs)

	var b cryptobyte.Builder
	b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddBytes(tbs)
		addAlgorithm(b)
		b.AddASN1BitString(must(i.IntermediateKey.Sign(rand.Reader, digest[:], crypto.SHA256)))
	})
	leaf := must(x509.ParseCertificate(must(b.Bytes())))
	return tls.Certificate{Certificate: [][]byte{leaf.Raw, i.Intermediate.Raw}, PrivateKey: key, Leaf: leaf}
}

func (i *issuer) encodeTBS(names []string, key *ecdsa.PublicKey, notAfter time.Time) []byte {
	var b cryptobyte.Builder
	b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) {
		const version3 = 2
		b.AddASN1(der.Tag(0).ContextSpecific().Constructed(), func(b *cryptobyte.Builder) { b.AddASN1Int64(version3) })
		b.AddASN1BigInt(new(big.Int).SetBytes(randomBytes(19)))
		addAlgorithm(b)
		b.AddBytes(i.Intermediate.RawSubject)
		b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) {
			b.AddASN1UTCTime(notAfter.Add(-longLife - time.Hour).UTC())
			b.AddASN1UTCTime(notAfter.UTC())
		})
		b.AddBytes(must(asn1.Marshal(pkix.Name{CommonName: names[0]}.ToRDNSequence())))
		b.AddBytes(i.spkiPrefix)
		b.AddBytes(must(key.Bytes()))
		b.AddASN1(der.Tag(3).ContextSpecific().Constructed(), func(b *cryptobyte.Builder) {
			b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) {
				for _, e := range i.extensions {
					addExtension(b, e)
				}
				addExtension(b, altNames(names))
				addExtension(b, roomForTwoSCTs())
			})
		})
	})
	return must(b.Bytes())
}

func addAlgorithm(b *cryptobyte.Builder) {
	ecdsaWithSHA256 := asn1.ObjectIdentifier{1, 2, 840, 10045, 4, 3, 2}
	b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) { b.AddASN1ObjectIdentifier(ecdsaWithSHA256) })
}

func addExtension(b *cryptobyte.Builder, e pkix.Extension) {
	b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) {
		b.AddASN1ObjectIdentifier(e.Id)
		if e.Critical {
			b.AddASN1Boolean(true)
		}
		b.AddASN1OctetString(e.Value)
	})
}

func altNames(names []string) pkix.Extension {
	const dnsName = 2
	var b cryptobyte.Builder
	b.AddASN1(der.SEQUENCE, func(b *cryptobyte.Builder) {
		for _, name := range names {
			b.AddASN1(der.Tag(dnsName).ContextSpecific(), func(b *cryptobyte.Builder) { b.AddBytes([]byte(name)) })
		}
	})
	return pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Value: must(b.Bytes())}
}

func roomForTwoSCTs() pkix.Extension {
	var b cryptobyte.Builder
	b.AddASN1OctetString(randomBytes(242))
	return pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 2}, Value: must(b.Bytes())}
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// syntheticNames mixes the common patterns: a domain with www or a wildcard, one host, a
// customer of a big hosting platform, and a handful of hosts.
func syntheticNames(r *mrand.Rand) []string {
	pick := func(choices ...string) string { return choices[r.IntN(len(choices))] }
	word := func() (w string) {
		for range 3 + r.IntN(4) {
			w += pick("b", "c", "d", "f", "g", "h", "k", "l", "m", "n", "p", "r", "s", "st", "t", "v") + pick("a", "e", "i", "o", "u", "er", "an")
		}
		return w
	}
	domain := word() + "." + pick("com", "com", "com", "com", "com", "net", "org", "de", "co.uk", "io", "nl", "com.br", "fr", "dev")
	switch n := r.IntN(100); {
	case n < 45:
		return []string{domain, "www." + domain}
	case n < 55:
		return []string{"*." + domain, domain}
	case n < 75:
		return []string{pick("api", "app", "mail", "shop", "vpn", "staging") + "." + domain}
	case n < 92:
		return []string{fmt.Sprintf("%s-%x.%s.example", word(), r.Uint32(), pick("apps.cloud", "sites.hosting", "eu-west.functions"))}
	}
	names := []string{domain}
	for range 3 + r.IntN(8) {
		names = append(names, word()+"."+domain)
	}
	return names
}
