package verifier

import (
	"context"
	"crypto/x509"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/time/rate"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

func recordNumber(n int, err error) *fetchRecord {
	return &fetchRecord{
		subject: subject{id: proof.CertID{byte(n), byte(n >> 8)}, chain: []*x509.Certificate{{Raw: make([]byte, 500)}}},
		proofs:  &peerProofs{staples: []checkedStaple{{Staple: Staple{Err: err}}}},
		usedAt:  new(atomic.Int64),
	}
}

func TestRecordsAreBoundedAndNoesPushNoProofOut(t *testing.T) {
	const limit = 64 << 10
	c := newRecordCache(limit)
	kept := recordNumber(0, nil)
	c.put(kept)
	for n := 1; n < 1000; n++ {
		c.put(recordNumber(n, ErrNotLogged))
	}
	if c.get(kept.id) != kept {
		t.Error("the proof is gone")
	}
	for n := range 1000 {
		c.put(recordNumber(n, nil))
	}
	if size := (len(c.proved.records) + len(c.unproved.records)) * kept.size(); size != c.proved.size+c.unproved.size || size > limit || size < limit/2 {
		t.Errorf("holds %d bytes, with a limit of %d", size, limit)
	}
	c.sweep(time.Now(), time.Now())
	if len(c.proved.records) > 0 || c.proved.size > 0 {
		t.Errorf("%d idle records are left", len(c.proved.records))
	}
}

func TestFetchesBeyondTheRateAreRefused(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v, err := New(Config{Logs: []*proof.Log{log.Identity()}, Fetch: true, FetchTimeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	f := v.enforcer.judge.fetcher
	f.handshakes = rate.NewLimiter(rate.Every(time.Hour), 1)
	if _, err := f.fetch(context.Background(), recordNumber(1, nil).subject); err != nil {
		t.Fatal(err)
	}
	_, err = f.fetch(context.Background(), recordNumber(2, nil).subject)
	if !errors.Is(err, ErrFetch) || !strings.Contains(err.Error(), "a second") {
		t.Errorf("got %v", err)
	}
}
