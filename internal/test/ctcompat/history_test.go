// Package ctcompat_test checks the log against other people's tools: a CT client library, a CT
// monitor, a caching proxy and two CAs.
package ctcompat_test

import (
	"crypto"
	"crypto/x509"
	"sync"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type history struct {
	*crltest.World
	log      *crltest.Log
	root, ca *crltest.Cert
}

func newHistory(tb testing.TB) *history {
	h := &history{World: crltest.NewWorld(tb, time.Now().Add(-time.Hour))}
	h.root = h.Root("root")
	h.ca = h.root.Issue("ca", crltest.IsCA)
	h.log = h.Log(node.Config{}, h.root.Chain[0])
	return h
}

// unfold adds entries of every kind, for certificates and precertificates, and calls step after each write.
func (h *history) unfold(t *testing.T, step func()) {
	brief := func(c *x509.Certificate, _ *crypto.Signer) { c.NotAfter = h.Now().Add(time.Minute) }
	for _, options := range [][]crltest.Option{nil, {crltest.IsPrecert}} {
		byKey, byCRL := h.ca.Issue("key.test", options...), h.ca.Issue("crl.test", options...)
		for _, write := range []func(){
			func() { h.log.Admit(byKey, byCRL, h.ca.Issue("brief.test", append(options, brief)...)) },
			func() { h.log.Revoke(byKey, proof.KeyCompromise) },
			func() { crltest.Must(h.log.Push(h.ca.CRL(byCRL))) },
			func() { h.log.Revoke(h.ca.Issue("unseen.test", options...), proof.Withdrawn) },
			func() {
				h.Advance(2 * time.Minute)
				check(t, h.log.Node().Log.Tick(t.Context()))
			},
		} {
			write()
			step()
		}
	}
}

// unfolded is how many entries unfold adds.
const unfolded = 16

// fill adds n certificates.
func (h *history) fill(tb testing.TB, n int, options ...crltest.Option) {
	var wg sync.WaitGroup
	for range n {
		wg.Go(func() {
			if err := h.log.Submit(h.ca.Issue("filler.test", options...)); err != nil {
				tb.Error(err)
			}
		})
	}
	wg.Wait()
}
