package ctcompat_test

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"

	ct "github.com/google/certificate-transparency-go"
	"github.com/google/certificate-transparency-go/client"
	"github.com/google/certificate-transparency-go/ctutil"
	"github.com/google/certificate-transparency-go/jsonclient"
	cttls "github.com/google/certificate-transparency-go/tls"
	ctx509 "github.com/google/certificate-transparency-go/x509"
	merkle "github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"golang.org/x/mod/sumdb/note"

	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

func (h *history) key() []byte {
	return crltest.Must(x509.MarshalPKIXPublicKey(h.log.Identity.PublicKey()))
}

// client has the log's key, so it checks the signature of every SCT and tree head.
func (h *history) client() *client.LogClient {
	return crltest.Must(client.New(h.log.Identity.URL(), http.DefaultClient, jsonclient.Options{PublicKeyDER: h.key()}))
}

func asn1Chain(c *crltest.Cert) (chain []ct.ASN1Cert) {
	for _, cert := range c.Chain {
		chain = append(chain, ct.ASN1Cert{Data: cert.Raw})
	}
	return chain
}

func parsedChain(c *crltest.Cert) []*ctx509.Certificate {
	return crltest.Must(ctx509.ParseCertificates(bytes.Join(c.Chain.Raw(), nil)))
}

func TestReadingAHistoryWithRevocations(t *testing.T) {
	h := newHistory(t)
	c := h.client()
	ctx := t.Context()
	heads := []*ct.SignedTreeHead{crltest.Must(c.GetSTH(ctx))}
	if !bytes.Equal(heads[0].SHA256RootHash[:], rfc6962.DefaultHasher.EmptyRoot()) {
		t.Errorf("the empty tree's root is %x", heads[0].SHA256RootHash)
	}
	h.unfold(t, func() { heads = append(heads, crltest.Must(c.GetSTH(ctx))) })

	entries := crltest.Must(c.GetEntries(ctx, 0, 1000))
	if len(entries) != unfolded {
		t.Fatalf("%d entries", len(entries))
	}
	for i, e := range entries {
		if (e.X509Cert == nil) != (i >= unfolded/2) || (e.Precert == nil) != (i < unfolded/2) || !slices.EqualFunc(e.Chain, asn1Chain(h.ca), sameCert) {
			t.Errorf("entry %d is %+v", i, e)
		}
	}
	for i, head := range heads[1:] {
		if head.Timestamp <= heads[i].Timestamp {
			t.Errorf("head %d is no later than the one before", i+1)
		}
		for _, old := range heads[1 : i+2] {
			path := crltest.Must(c.GetSTHConsistency(ctx, old.TreeSize, head.TreeSize))
			check(t, merkle.VerifyConsistency(rfc6962.DefaultHasher, old.TreeSize, head.TreeSize, path, old.SHA256RootHash[:], head.SHA256RootHash[:]))
		}
		for index := range head.TreeSize {
			hash := crltest.Must(ct.LeafHashForLeaf(&entries[index].Leaf))
			checkIncluded(t, c, head, hash)
			got := crltest.Must(c.GetEntryAndProof(ctx, index, head.TreeSize))
			crltest.Must(ct.RawLogEntryFromLeaf(int64(index), &ct.LeafEntry{LeafInput: got.LeafInput, ExtraData: got.ExtraData}))
			check(t, merkle.VerifyInclusion(rfc6962.DefaultHasher, index, head.TreeSize, rfc6962.DefaultHasher.HashLeaf(got.LeafInput), got.AuditPath, head.SHA256RootHash[:]))
		}
	}
	if roots := crltest.Must(c.GetAcceptedRoots(ctx)); !slices.EqualFunc(roots, asn1Chain(h.root), sameCert) {
		t.Errorf("got %d other roots", len(roots))
	}
}

func sameCert(a, b ct.ASN1Cert) bool { return bytes.Equal(a.Data, b.Data) }

func checkIncluded(t *testing.T, c *client.LogClient, head *ct.SignedTreeHead, hash [32]byte) {
	t.Helper()
	got, err := c.GetProofByHash(t.Context(), hash[:], head.TreeSize)
	check(t, err)
	check(t, merkle.VerifyInclusion(rfc6962.DefaultHasher, uint64(got.LeafIndex), head.TreeSize, hash[:], got.AuditPath, head.SHA256RootHash[:]))
}

// promised returns the hash of the leaf that an SCT promises. ctutil.LeafHash will not do: it leaves out
// the SCT's extensions, which RFC 6962, section 3.4, puts in the leaf.
func promised(sct *ct.SignedCertificateTimestamp, leaf *ct.MerkleTreeLeaf) [32]byte {
	leaf.TimestampedEntry.Extensions = sct.Extensions
	return crltest.Must(ct.LeafHashForLeaf(leaf))
}

func TestAddChain(t *testing.T) {
	h := newHistory(t)
	c := h.client()
	cert := h.ca.Issue("a.test")
	sct := crltest.Must(c.AddChain(t.Context(), asn1Chain(cert)))
	checkIncluded(t, c, crltest.Must(c.GetSTH(t.Context())), promised(sct, crltest.Must(ct.MerkleTreeLeafFromChain(parsedChain(cert), ct.X509LogEntryType, sct.Timestamp))))
	if again := crltest.Must(c.AddChain(t.Context(), asn1Chain(cert)[:2])); again.Timestamp != sct.Timestamp || !bytes.Equal(again.Extensions, sct.Extensions) {
		t.Error("the same certificate, without its root, got another SCT")
	}
	if _, err := newHistory(t).clientAt(h).GetSTH(t.Context()); err == nil {
		t.Error("a client with another log's key accepted the head, so it checks no signature")
	}
}

// clientAt returns a client with h's key and another log's address.
func (h *history) clientAt(other *history) *client.LogClient {
	return crltest.Must(client.New(other.log.Identity.URL(), http.DefaultClient, jsonclient.Options{PublicKeyDER: h.key()}))
}

func TestBadRequestsAreClientErrors(t *testing.T) {
	h := newHistory(t)
	c := h.client()
	ctx := t.Context()
	revoked := h.ca.Issue("a.test")
	h.log.Revoke(revoked, proof.Withdrawn)
	for name, err := range map[string]error{
		"revoked":          errorOf(c.AddChain(ctx, asn1Chain(revoked))),
		"unknown root":     errorOf(c.AddChain(ctx, asn1Chain(h.Root("other").Issue("a.test")))),
		"precertificate":   errorOf(c.AddChain(ctx, asn1Chain(h.ca.Issue("a.test", crltest.IsPrecert)))),
		"no poison":        errorOf(c.AddPreChain(ctx, asn1Chain(h.ca.Issue("a.test")))),
		"future entries":   errorOf(c.GetRawEntries(ctx, 1, 2)),
		"future tree":      errorOf(c.GetSTHConsistency(ctx, 1, 2)),
		"unknown hash":     errorOf(c.GetProofByHash(ctx, make([]byte, 32), 1)),
		"outside the tree": errorOf(c.GetEntryAndProof(ctx, 1, 1)),
	} {
		if e, ok := errors.AsType[client.RspError](err); !ok || e.StatusCode/100 != 4 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestEmbeddedSCT(t *testing.T) {
	h := newHistory(t)
	c := h.client()
	precert := h.ca.Issue("a.test", crltest.IsPrecert)
	sct := crltest.Must(c.AddPreChain(t.Context(), asn1Chain(precert)))
	list := crltest.Must(cttls.Marshal(ctx509.SignedCertificateTimestampList{SCTList: []ctx509.SerializedSCT{{Val: crltest.Must(cttls.Marshal(*sct))}}}))
	final := h.ca.Issue("a.test", crltest.KeyOf(precert), func(c *x509.Certificate, _ *crypto.Signer) {
		c.SerialNumber = precert.Chain[0].SerialNumber
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier(ctx509.OIDExtensionCTSCT), Value: crltest.Must(asn1.Marshal(list))}}
	})
	check(t, ctutil.VerifySCT(h.log.Identity.PublicKey(), parsedChain(final), sct, true))
	checkIncluded(t, c, crltest.Must(c.GetSTH(t.Context())), promised(sct, crltest.Must(ct.MerkleTreeLeafForEmbeddedSCT(parsedChain(final), sct.Timestamp))))

	ours := logclient.New(h.log.Identity, logclient.Config{Now: h.Now})
	expect := func(want proof.Status) {
		t.Helper()
		if got := crltest.Must(ours.Status(t.Context(), logclient.Cert{Leaf: final.Chain[0], ID: final.ID()})); got.Status != want || final.ID() != precert.ID() {
			t.Fatalf("the final certificate is %v with ID %v, want %v with ID %v", got.Status, final.ID(), want, precert.ID())
		}
	}
	expect(proof.Current)
	own := crltest.Must(c.AddChain(t.Context(), asn1Chain(final)))
	checkIncluded(t, c, crltest.Must(c.GetSTH(t.Context())), promised(own, crltest.Must(ct.MerkleTreeLeafFromChain(parsedChain(final), ct.X509LogEntryType, own.Timestamp))))
	expect(proof.Current)
	crltest.Must(h.log.Push(h.ca.CRL(final)))
	expect(proof.Revoked)
}

// checkpointKey verifies the RFC6962NoteSignature of c2sp.org/static-ct-api.
type checkpointKey struct {
	origin string
	logID  [32]byte
	client *client.LogClient
}

func (k checkpointKey) Name() string { return k.origin }

func (k checkpointKey) KeyHash() uint32 {
	sum := sha256.Sum256(slices.Concat([]byte(k.origin), []byte{0x0a, 0x05}, k.logID[:]))
	return binary.BigEndian.Uint32(sum[:])
}

func (k checkpointKey) Verify(text, signature []byte) bool {
	var body struct {
		Timestamp uint64
		Signature cttls.DigitallySigned
	}
	var head ct.SignedTreeHead
	var origin, root string
	rest, err := cttls.Unmarshal(signature, &body)
	_, unread := fmt.Sscanf(string(text), "%s\n%d\n%s\n", &origin, &head.TreeSize, &root)
	head.Timestamp = body.Timestamp
	head.TreeHeadSignature = ct.DigitallySigned(body.Signature)
	return len(rest) == 0 && errors.Join(err, unread, head.SHA256RootHash.FromBase64String(root)) == nil && k.client.VerifySTHSignature(head) == nil
}

func TestCheckpoint(t *testing.T) {
	h := newHistory(t)
	key := checkpointKey{origin: strings.TrimPrefix(h.log.Identity.URL(), "http://"), logID: sha256.Sum256(h.key()), client: h.client()}
	verify := func() {
		resp, err := http.Get(h.log.Identity.URL() + "/checkpoint")
		check(t, err)
		defer resp.Body.Close()
		if resp.Header.Get("Content-Type") != "text/plain; charset=utf-8" || resp.Header.Get("Cache-Control") != "no-store" {
			t.Errorf("headers: %v", resp.Header)
		}
		opened, err := note.Open(crltest.Must(io.ReadAll(resp.Body)), note.VerifierList(key))
		check(t, err)
		head := crltest.Must(key.client.GetSTH(t.Context()))
		// Three lines, and so no extension.
		if want := fmt.Sprintf("%s\n%d\n%s\n", key.origin, head.TreeSize, base64.StdEncoding.EncodeToString(head.SHA256RootHash[:])); opened.Text != want {
			t.Errorf("got %q, want %q", opened.Text, want)
		}
	}
	verify()
	h.unfold(t, verify)
}
