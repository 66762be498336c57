package scheme

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"encoding/asn1"
	"errors"
	"math/big"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

// mirrored returns cert with its ECDSA signature (r, s) turned into (r, −s), which anyone can do.
func mirrored(cert tls.Certificate) tls.Certificate {
	var outer struct {
		TBS, Algorithm asn1.RawValue
		Signature      asn1.BitString
	}
	var sig struct{ R, S *big.Int }
	must(asn1.Unmarshal(cert.Certificate[0], &outer))
	must(asn1.Unmarshal(outer.Signature.Bytes, &sig))
	sig.S.Sub(elliptic.P256().Params().N, sig.S)
	der := must(asn1.Marshal(sig))
	outer.Signature = asn1.BitString{Bytes: der, BitLength: 8 * len(der)}
	return tls.Certificate{Certificate: [][]byte{must(asn1.Marshal(outer)), cert.Certificate[1]}, PrivateKey: cert.PrivateKey}
}

func (w world) issueFor(key crypto.Signer, name string) tls.Certificate {
	template := w.Issue(name).Leaf
	template.PublicKey = nil
	return w.IssueFrom(template, key)
}

func TestResubmissionIsTheSameEntry(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	cert := w.Issue("a.example")
	receipts := make([]*logclient.Receipt, 16)
	var wg sync.WaitGroup
	for i := range receipts {
		wg.Go(func() { receipts[i] = must(w.submit(cert)) })
	}
	wg.Wait()
	w.Restart()
	for _, r := range append(receipts, must(w.submit(cert))) {
		if !bytes.Equal(r.SCT, receipts[0].SCT) || w.head().Size() != 1 {
			t.Fatalf("got a second SCT, for entry %d", r.Index)
		}
	}
}

func TestMirroredSignatureIsTheSameCertificate(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	current, revoked := w.Issue("a.example"), w.Issue("b.example")
	first := must(w.submit(current))
	before := w.head().Signed()
	second := must(w.submit(mirrored(current)))
	if after := w.head().Signed(); second.ID != first.ID || second.Index != 1 || after.Accumulator != before.Accumulator || after.SearchRoot != before.SearchRoot {
		t.Errorf("the other encoding changed the state: %+v", second)
	}

	w.Submit(revoked)
	w.Revoke(revoked)
	w.wantRefused("revoked", revoked)
	w.wantRefused("revoked", mirrored(revoked))
	w.wantStatus(proof.Revoked, mirrored(revoked))
}

func TestAdmission(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	foreign := logtest.New(t, logtest.Config{}).Issue("a.example")
	raw := api.Client{URL: w.Identity().URL()}
	if _, err := raw.AddChain(t.Context(), foreign.Certificate, false); refusal.CodeOf(err) != refusal.UnknownRoot {
		t.Errorf("another root: %v", err)
	}
	cert := w.Issue("a.example")
	if _, err := raw.AddChain(t.Context(), cert.Certificate, true); refusal.CodeOf(err) != refusal.Malformed {
		t.Errorf("a certificate as a precertificate: %v", err)
	}
	w.Advance(91 * 24 * time.Hour)
	w.wantRefused("expired", cert)
	if size := w.head().Size(); size != 0 {
		t.Errorf("the log has %d entries", size)
	}
}

func TestRevocationByKey(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	other := newWorld(t, logtest.Config{Sibling: w.Log})
	for _, key := range []crypto.Signer{testca.NewKey(), must(rsa.GenerateKey(rand.Reader, 2048)), ed25519.NewKeyFromSeed(make([]byte, 32))} {
		cert, twin := w.issueFor(key, "a.example"), w.issueFor(key, "b.example")
		w.Submit(cert)
		w.Submit(twin)
		if err := w.revoke(cert, testca.NewKey(), proof.Withdrawn); codeOf(err) != "bad_signature" {
			t.Errorf("%T: signed by another key: %v", key, err)
		}
		request := must(proof.SignRevocation(key, identified(cert).ID, proof.Withdrawn))
		if _, err := w.client.Revoke(t.Context(), parsed(twin), request); codeOf(err) != "malformed" {
			t.Errorf("%T: a request for another certificate: %v", key, err)
		}
		w.wantStatus(proof.Current, cert, twin)

		// The same bytes hold twice, and at a log that never saw the certificate.
		for _, at := range []world{w, w, other} {
			must(at.client.Revoke(t.Context(), parsed(cert), request))
			at.wantRefused("revoked", cert)
		}
		w.wantStatus(proof.Current, twin)
	}
	if a, b := w.head().Size(), other.head().Size(); a != 9 || b != 3 {
		t.Errorf("the logs have %d and %d entries, want 9 and 3", a, b)
	}
}

func TestKeyCompromise(t *testing.T) {
	for name, prepare := range map[string]func(world, tls.Certificate){
		"current": func(w world, cert tls.Certificate) { w.Submit(cert) },
		"unknown": func(world, tls.Certificate) {},
		"revoked": func(w world, cert tls.Certificate) { w.Revoke(cert) },
		"expired": func(w world, cert tls.Certificate) {
			w.Submit(cert)
			w.Advance(91 * 24 * time.Hour)
		},
	} {
		t.Run("reported with a certificate that is "+name, func(t *testing.T) {
			w := newWorld(t, logtest.Config{})
			key := testca.NewKey()
			named := w.issueFor(key, "a.example")
			prepare(w, named)
			twins := []tls.Certificate{w.issueFor(key, "b.example"), w.issueFor(key, "c.example")}
			bystander := w.Issue("b.example")
			for _, cert := range append(twins, bystander) {
				w.Submit(cert)
			}
			if err := w.revoke(named, key, proof.KeyCompromise); err != nil {
				t.Fatal(err)
			}
			for range 2 {
				w.wantStatus(proof.Revoked, twins...)
				w.wantStatus(proof.Current, bystander)
				w.wantRefused("key_blocked", w.issueFor(key, "d.example"))
				w.Restart()
			}
		})
	}
}

func TestOldWitnessFailsUnderANewerHead(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	cert := w.Issue("a.example")
	w.Submit(cert)
	old := must(w.client.Status(t.Context(), identified(cert)))
	w.Revoke(cert)
	if err := w.head().VerifyCurrency(identified(cert).ID, old.Currency); !errors.Is(err, proof.ErrWrongProof) {
		t.Errorf("got %v", err)
	}
}

func TestRecentRevocationsReachBackOneValidity(t *testing.T) {
	w := newWorld(t, logtest.Config{ValidFor: time.Hour})
	early, late := w.Issue("a.example"), w.Issue("b.example")
	w.Revoke(early)
	w.Advance(40 * time.Minute)
	w.Revoke(late)
	for want := 2; want >= 0; want-- {
		if list := must(w.client.RecentRevocations(t.Context())); len(list.IDs) != want || want > 0 && list.IDs[want-1] != identified(late).ID {
			t.Errorf("got %v, want the last %d", list.IDs, want)
		}
		w.Advance(40 * time.Minute)
	}
}

func TestCertificateOutlivesItsRootAndCanStillBeRevoked(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	logged, unlogged := w.Issue("a.example"), w.Issue("b.example")
	w.Submit(logged)
	other := must(testca.New(w.Now)).Root
	check(t, os.WriteFile(logdir.Dir(filepath.Dir(w.File())).RootsFile(), certfile.EncodeChain([][]byte{other.Raw}), 0o644))
	w.Restart()

	w.wantStatus(proof.Current, logged)
	if err := w.revoke(logged, unlogged.PrivateKey, proof.Withdrawn); codeOf(err) != "bad_signature" {
		t.Errorf("by another key: %v", err)
	}
	if err := w.revoke(unlogged, unlogged.PrivateKey, proof.Withdrawn); codeOf(err) != "unknown_root" {
		t.Errorf("never logged: %v", err)
	}
	check(t, w.revoke(logged, logged.PrivateKey, proof.KeyCompromise))
	w.wantStatus(proof.Revoked, logged)
	w.wantStatus(proof.Unknown, unlogged)
}
