package state

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/proof"
)

func TestPrefetchedCertificatesNeedNoMorePages(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	random := rand.New(rand.NewPCG(1, 2))
	now := time.Unix(1_800_000_000, 0)
	certs := make([]*Cert, 600)
	for i := range certs {
		certs[i] = randomCert(random, now)
	}
	logged, next := certs[:500], certs[500:]

	d, err := Open(cache.Config{Bytes: 64 << 10}, accumulator.GenerateSecret())
	check(err)
	draft := d.Begin()
	for i, c := range logged {
		check(draft.Apply(c, entry.Issued, now))
		check(draft.AddLeaf(leafOf(i)))
	}
	_, err = draft.Finish()
	check(err)
	draft.Publish(proof.SignedHead{})
	check(d.save()) // which drops most pages from memory

	draft = d.Begin()
	draft.Prefetch(next)
	check(d.db.Close())
	for _, c := range next {
		check(draft.Apply(c, entry.Issued, now))
	}
	check(d.search.Err())
}
