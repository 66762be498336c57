package main

import (
	"context"
	"crypto"
	"crypto/x509"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/logclient"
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

func cost(kind string, logSize, samples int, prove prover) proofCost {
	sizes := make([]int, samples)
	verifiers := make([]func(), samples)
	for i := range samples {
		sizes[i], verifiers[i] = prove(i)
	}
	times := timeEach(15, cycle(samples, func(i int) { prove(i) }), cycle(samples, func(i int) { verifiers[i]() }))
	return proofCost{kind: kind, logSize: logSize, bytes: quantile(sizes, 0.5), most: quantile(sizes, 1), make: times[0], checked: times[1]}
}

func (p proofCost) String() string {
	bytes := count(p.bytes) + " B"
	if p.most != p.bytes {
		bytes += " (" + count(p.most) + ")"
	}
	return bytes + ", " + duration(p.make) + ", " + duration(p.checked)
}

func measureProofs(ctx context.Context, r rig, logs []shape) []*table {
	t := newTable("Proof")
	var columns [][]proofCost
	for _, size := range logs {
		t.head = append(t.head, size.String()+" certificates")
		columns = append(columns, proofCosts(ctx, r.folders, r.issuer, size))
	}
	for i, first := range columns[0] {
		row := []string{first.kind}
		for _, column := range columns {
			row = append(row, column[i].String())
		}
		t.add(row...)
	}
	if r.docs != "" && len(logs) > 1 {
		check(ctx.Err())
		check(os.WriteFile(filepath.Join(r.docs, "proof-size.svg"), []byte(chart(slices.Concat(columns...))), 0o644))
	}

	arithmetic := newComparison()
	compareWitness(arithmetic)
	compareAbsence(arithmetic, logs[len(logs)-1].current)
	return []*table{t, arithmetic}
}

// A sample is the entry of a current certificate.
type sample struct {
	logclient.Cert
	index uint64
	leaf  []byte
}

func drawSamples(ctx context.Context, f logFolder, log *ctlog.Log) []sample {
	var samples []sample
	for _, id := range f.someIDs(1000) {
		index := log.History(id)[0]
		e := must(log.Entries(ctx, index, 1))[0]
		cert := must(must(entry.ParseLeaf(e.LeafBytes)).Cert.Parse())
		samples = append(samples, sample{Cert: logclient.Cert{Leaf: cert, ID: id}, index: index, leaf: e.LeafBytes})
	}
	return samples
}

// rootAt works out an earlier root from the path of its last leaf, whose siblings are all to the left.
func rootAt(ctx context.Context, log *ctlog.Log, size uint64) tlog.Hash {
	root := tlog.RecordHash(must(log.Entries(ctx, size-1, 1))[0].LeafBytes)
	for _, sibling := range must(log.ProveInclusion(size-1, size)) {
		root = tlog.NodeHash(sibling, root)
	}
	return root
}

// proofCosts leaves out the head and its signature, which all but OCSP need alike.
func proofCosts(ctx context.Context, folders logFolders, ca *issuer, of shape) (costs []proofCost) {
	f := folders.copyOfServed(ctx, of)
	defer f.remove()
	running := must(node.Open(ctx, node.Config{Dir: f.dir, Clock: ctlog.Clock{AcceptGap: true}}))
	defer running.Close()
	log := running.Log
	head := must(f.identity.VerifyHead(must(log.Head())))
	samples := drawSamples(ctx, f, log)
	n := len(samples)

	add := func(kind string, samples int, prove prover) {
		costs = append(costs, cost(kind, of.logged, samples, prove))
	}
	prove := func(i int) ctlog.Proofs {
		_, proofs, err := log.Prove([]proof.CertID{samples[i].ID})
		check(err)
		return proofs[0]
	}
	add(kindCurrency, n, func(i int) (int, func()) {
		p := *prove(i).Currency
		return len(p), func() { check(head.VerifyCurrency(samples[i].ID, p)) }
	})
	add("Absence of a certificate", 8, func(i int) (int, func()) {
		_, p, err := log.ProveAbsence(proof.CertID{byte(i)})
		check(err)
		return len(p), func() { check(head.VerifyAbsence(proof.CertID{byte(i)}, p)) }
	})

	add(kindPresence, n, func(i int) (int, func()) {
		p := prove(i).Presence
		return len(p), func() { must(head.VerifyPresence(samples[i].Leaf, samples[i].ID, p)) }
	})
	presence := len(costs) - 1

	absent := make([]names.Name, n)
	for i := range absent {
		absent[i] = must(names.Parse("absent" + syntheticNames(rand.New(rand.NewPCG(uint64(i), 1)))[0]))
	}
	add("Absence of a name", n, func(i int) (int, func()) {
		_, p, err := log.List(searchtree.Range{Prefix: absent[i].Prefix(false)}, 1)
		check(err)
		return len(p), func() { must(head.VerifyListing(proof.Query{Name: absent[i].Text}, p)) }
	})
	half := head.Size() / 2
	halfRoot, root := rootAt(ctx, log, half), rootAt(ctx, log, head.Size())
	add("Extension, from half the size", 1, func(int) (int, func()) {
		var p tlog.TreeProof
		for _, hash := range must(log.ProveExtension(half, head.Size())) {
			p = append(p, hash)
		}
		return 32 * len(p), func() { check(tlog.CheckTree(p, int64(head.Size()), root, int64(half), halfRoot)) }
	})
	add(kindInclusion, n, func(i int) (int, func()) {
		p := must(log.ProveInclusion(samples[i].index, head.Size()))
		return 32 * len(p), func() { check(head.VerifyInclusion(samples[i].index, tlog.RecordHash(samples[i].leaf), p)) }
	})
	add("OCSP response alone", 64, func(i int) (int, func()) { return ocspResponse(ca, samples[i].Leaf) })
	logKey := testca.NewKey()
	add(kindOCSP, 64, func(i int) (int, func()) {
		const sctFields = 1 + 32 + 8 + 2
		message := (&entry.Leaf{Cert: entry.Cert{DER: samples[i].Leaf.Raw}}).Bytes()
		first := must(signed.SignCT(logKey, message))
		second := must(signed.SignCT(logKey, message))
		bytes, verify := ocspResponse(ca, samples[i].Leaf)
		return bytes + 2*sctFields + len(first) + len(second), func() {
			verify()
			if !signed.VerifyCT(&logKey.PublicKey, message, first) || !signed.VerifyCT(&logKey.PublicKey, message, second) {
				panic("bad SCT")
			}
		}
	})
	costs[presence].make = timePresence(ctx, ca, log, min(1000, of.logged/50)) // last, as it moves the head
	return costs
}

// timePresence revokes n new certificates: only for those does the log prove presence alone.
func timePresence(ctx context.Context, ca *issuer, log *ctlog.Log, n int) time.Duration {
	ids := make([]proof.CertID, n)
	parallel(64, n, func(i int) {
		cert := ca.issue()
		ids[i] = must(proof.NewCertID(cert.Leaf, ca.Intermediate))
		request := must(proof.SignRevocation(cert.PrivateKey.(crypto.Signer), ids[i], proof.Withdrawn))
		check(log.Revoke(ctx, chain.Chain{cert.Leaf, ca.Intermediate, ca.Root}, request))
	})
	return timeEach(15, cycle(n, func(i int) {
		_, _, err := log.Prove(ids[i : i+1])
		check(err)
	}))[0]
}

func ocspResponse(ca *issuer, leaf *x509.Certificate) (bytes int, verify func()) {
	der := must(ocsp.CreateResponse(ca.Intermediate, ca.Intermediate, ocsp.Response{
		SerialNumber: leaf.SerialNumber, ThisUpdate: leaf.NotBefore, NextUpdate: leaf.NotAfter,
	}, ca.IntermediateKey))
	return len(der), func() { must(ocsp.ParseResponseForCert(der, leaf, ca.Intermediate)) }
}
