package scheme

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestTenThousandCertificates(t *testing.T) {
	const total, sharing = 10_000, 700
	ca := must(testca.New(time.Now))
	w := newWorld(t, logtest.Config{Roots: []*x509.Certificate{ca.Root}})
	first := w.Issue("first.example")
	compactSize := func() int {
		p := must(w.client.Status(t.Context(), identified(first)))
		if p.Status != proof.Current {
			t.Fatalf("the certificate is %v", p.Status)
		}
		return len(must(x509ext.Staple{Head: p.Head.Signed(), Currency: p.Currency}.Marshal()))
	}
	w.Submit(first)
	atOne := compactSize()

	var g errgroup.Group
	g.SetLimit(128)
	transport := &http.Transport{MaxIdleConnsPerHost: 128}
	defer transport.CloseIdleConnections()
	client := logclient.New(w.Identity(), logclient.Config{HTTPClient: &http.Client{Transport: transport}})
	keys := []crypto.Signer{testca.NewKey(), testca.NewKey()}
	certs := make([]tls.Certificate, total-1)
	for i := range certs {
		g.Go(func() error {
			certs[i] = must(ca.Sign(ca.Template(fmt.Sprintf("h%d.zone%d.example", i, i%8)), keys[min(i/sharing, 1)]))
			_, err := client.Submit(t.Context(), parsed(certs[i]))
			return err
		})
	}
	if err := g.Wait(); err != nil {
		t.Fatal(err)
	}

	t.Run("the compact staple keeps its size", func(t *testing.T) {
		if size, got := w.head().Size(), compactSize(); size != total || got != atOne || got > 260 {
			t.Errorf("%d bytes at 1 certificate, %d at %d", atOne, got, size)
		}
	})
	t.Run("a listing of several pages is whole", func(t *testing.T) {
		found := 0
		for _, err := range w.client.Lookup(t.Context(), "zone0.example", true) {
			found++
			if err != nil {
				t.Fatal(err)
			}
		}
		if found != total/8 {
			t.Errorf("found %d certificates, want %d", found, total/8)
		}
	})
	t.Run("a compromise larger than one group is whole", func(t *testing.T) {
		if err := w.revoke(certs[0], keys[0], proof.KeyCompromise); err != nil {
			t.Fatal(err)
		}
		if size := w.head().Size(); size != total+sharing+1 {
			t.Errorf("the log has %d entries, want %d", size, total+sharing+1)
		}
		w.wantStatus(proof.Revoked, certs[1], certs[sharing-1])
		w.wantStatus(proof.Current, certs[sharing])
	})
}

// On a hosting platform, a neighbour can log a name that leaves a host's path at every bit.
func TestCrowdedLabelStillFitsAStaple(t *testing.T) {
	w := newWorld(t, logtest.Config{})
	label := strings.Repeat("q", 63)
	for _, alphabet := range []string{"abcdefghijklmnoprs", "tuvwxyz0123456789-_"} {
		var neighbours []string
		for i := range label {
			for _, c := range alphabet {
				neighbours = append(neighbours, label[:i]+string(c)+".apps.example")
			}
			neighbours = append(neighbours, label[:i+1]+".apps.example")
		}
		w.Submit(w.Issue(neighbours...))
	}
	if size := len(w.Staple(w.Issue(label+".apps.example"), x509ext.TLS).SignedCertificateTimestamps[0]); size < 10_000 {
		t.Errorf("the path is not as crowded as it can be: %d bytes", size)
	}
}
