package main

import (
	"crypto"
	"crypto/x509"
	"math/rand/v2"
	"time"

	"golang.org/x/crypto/ocsp"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// The kinds of proof that the chart shows.
const (
	kindCurrency  = "Currency"
	kindPresence  = "Presence (Ryan's proof of currency)"
	kindInclusion = "RFC 6962 inclusion"
	kindOCSP      = "OCSP response and two SCTs"
)

// A proofCost is one kind of proof at one size of the log.
type proofCost struct {
	kind          string
	logSize       int
	bytes, most   int // median and largest
	make, checked time.Duration
}

// A prover makes the proof for sample i, and returns its size and its check.
type prover func(i int) (bytes int, verify func())

func (b *bench) cost(kind string, logSize, samples int, prove prover) {
	sizes := make([]int, samples)
	verifiers := make([]func(), samples)
	for i := range samples {
		sizes[i], verifiers[i] = prove(i)
	}
	times := timeEach(15, cycle(samples, func(i int) { prove(i) }), cycle(samples, func(i int) { verifiers[i]() }))
	b.report.proofs = append(b.report.proofs, proofCost{
		kind: kind, logSize: logSize, bytes: quantile(sizes, 0.5), most: quantile(sizes, 1), make: times[0], checked: times[1],
	})
}

// measureProofs leaves out the head and its signature, which all but OCSP need alike.
func (b *bench) measureProofs(g *grownLog, log *ctlog.Log, size int) {
	head := must(g.identity.VerifyHead(must(log.Head())))
	n := len(g.samples)
	prove := func(i int) ctlog.Proofs {
		_, proofs, err := log.Prove([]proof.CertID{g.samples[i].ID})
		check(err)
		return proofs[0]
	}
	b.cost(kindCurrency, size, n, func(i int) (int, func()) {
		p := *prove(i).Currency
		return len(p), func() { check(head.VerifyCurrency(g.samples[i].ID, p)) }
	})
	b.cost("Absence of a certificate", size, 8, func(i int) (int, func()) {
		_, p, err := log.ProveAbsence(proof.CertID{byte(i)})
		check(err)
		return len(p), func() { check(head.VerifyAbsence(proof.CertID{byte(i)}, p)) }
	})

	b.cost(kindPresence, size, n, func(i int) (int, func()) {
		p := prove(i).Presence
		return len(p), func() { must(head.VerifyPresence(g.samples[i].Leaf, g.samples[i].ID, p)) }
	})
	presence := len(b.report.proofs) - 1

	absent := make([]names.Name, n)
	for i := range absent {
		absent[i] = must(names.Parse("absent" + syntheticNames(rand.New(rand.NewPCG(uint64(i), 1)))[0]))
	}
	b.cost("Absence of a name", size, n, func(i int) (int, func()) {
		_, p, err := log.List(searchtree.Range{Prefix: absent[i].Prefix(false)}, 1)
		check(err)
		return len(p), func() { must(head.VerifyListing(proof.Query{Name: absent[i].Text}, p)) }
	})
	b.cost("Extension, from half the size", size, 1, func(int) (int, func()) {
		p := must(log.ProveExtension(g.half.Size(), head.Size()))
		return 32 * len(p), func() { check(head.VerifyExtension(g.half, p)) }
	})
	leaves := make([][]byte, n)
	for i, s := range g.samples {
		leaves[i] = must(log.Entries(b.ctx, s.index, 1))[0].LeafBytes
	}
	b.cost(kindInclusion, size, n, func(i int) (int, func()) {
		p := must(log.ProveInclusion(g.samples[i].index, head.Size()))
		return 32 * len(p), func() { check(head.VerifyInclusion(g.samples[i].index, tlog.RecordHash(leaves[i]), p)) }
	})
	b.cost("OCSP response alone", size, 64, func(i int) (int, func()) { return b.ocsp(g.samples[i].Leaf) })
	logKey := testca.NewKey()
	b.cost(kindOCSP, size, 64, func(i int) (int, func()) {
		const sctFields = 1 + 32 + 8 + 2
		message := (&entry.Leaf{Cert: entry.Cert{DER: g.samples[i].Leaf.Raw}}).Bytes()
		first := must(signed.SignCT(logKey, message))
		second := must(signed.SignCT(logKey, message))
		bytes, verify := b.ocsp(g.samples[i].Leaf)
		return bytes + 2*sctFields + len(first) + len(second), func() {
			verify()
			if !signed.VerifyCT(&logKey.PublicKey, message, first) || !signed.VerifyCT(&logKey.PublicKey, message, second) {
				panic("bad SCT")
			}
		}
	})
	b.report.proofs[presence].make = b.timePresence(log, max(1, min(1000, size/50))) // last, as it moves the head
}

// timePresence revokes n new certificates: only for those does the log prove presence alone.
func (b *bench) timePresence(log *ctlog.Log, n int) time.Duration {
	ids := make([]proof.CertID, n)
	parallel(64, n, func(i int) {
		cert := b.issuer.issue()
		ids[i] = must(proof.NewCertID(cert.Leaf, b.issuer.Intermediate))
		request := must(proof.SignRevocation(cert.PrivateKey.(crypto.Signer), ids[i], proof.Withdrawn))
		check(log.Revoke(b.ctx, chain.Chain{cert.Leaf, b.issuer.Intermediate, b.issuer.Root}, request))
	})
	return timeEach(15, cycle(n, func(i int) {
		_, _, err := log.Prove(ids[i : i+1])
		check(err)
	}))[0]
}

func (b *bench) ocsp(leaf *x509.Certificate) (bytes int, verify func()) {
	ca := b.issuer
	der := must(ocsp.CreateResponse(ca.Intermediate, ca.Intermediate, ocsp.Response{
		SerialNumber: leaf.SerialNumber, ThisUpdate: leaf.NotBefore, NextUpdate: leaf.NotAfter,
	}, ca.IntermediateKey))
	return len(der), func() { must(ocsp.ParseResponseForCert(der, leaf, ca.Intermediate)) }
}
