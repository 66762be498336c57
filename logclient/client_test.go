package logclient_test

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type meddling func(w http.ResponseWriter, r *http.Request, log http.Handler)

// A fixture is a real log behind someone who may meddle with one route.
type fixture struct {
	*logtest.Log
	client *logclient.Client
	routes atomic.Pointer[map[string]meddling]
}

func newFixture(t *testing.T) *fixture {
	f := new(fixture)
	f.meddle("", nil)
	f.Log = logtest.New(t, logtest.Config{Middleware: func(log http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if m := (*f.routes.Load())[r.URL.Path]; m != nil {
				m(w, r, log)
			} else {
				log.ServeHTTP(w, r)
			}
		})
	}})
	f.client = logclient.New(f.Identity(), logclient.Config{Now: f.Now})
	return f
}

func (f *fixture) meddle(path string, m meddling) { f.routes.Store(&map[string]meddling{path: m}) }

func editing[T any](edit func(*T)) meddling {
	return func(w http.ResponseWriter, r *http.Request, log http.Handler) {
		recorded := httptest.NewRecorder()
		log.ServeHTTP(recorded, r)
		var answer T
		_ = json.Unmarshal(recorded.Body.Bytes(), &answer)
		edit(&answer)
		_ = json.NewEncoder(w).Encode(answer)
	}
}

func askingInstead[T any](request T) meddling {
	return func(w http.ResponseWriter, r *http.Request, log http.Handler) {
		r.Body = io.NopCloser(bytes.NewReader(must(json.Marshal(request))))
		log.ServeHTTP(w, r)
	}
}

func parsed(cert tls.Certificate) []*x509.Certificate { return must(chain.Parse(cert.Certificate)) }

func TestWrongAnswersAreRefused(t *testing.T) {
	f := newFixture(t)
	ctx := t.Context()
	mine, other := f.Issue("a.example"), f.Issue("b.example")
	cert, otherID := must(f.client.Submit(ctx, parsed(mine))).Cert, must(f.client.Submit(ctx, parsed(other))).ID
	status := func() error { _, err := f.client.Status(ctx, cert); return err }
	submit := func() error { _, err := f.client.Submit(ctx, parsed(mine)); return err }
	lookup := func() (err error) {
		for _, err = range f.client.Lookup(ctx, "a.example", false) { //nolint:revive // only the last value matters
		}
		return err
	}
	revoke := func() error {
		_, err := f.client.Revoke(ctx, parsed(mine), proof.RevocationRequest{ID: cert.ID})
		return err
	}
	unchanged := must((&api.Client{URL: f.Identity().URL()}).Proofs(ctx, []proof.CertID{cert.ID}))

	for _, tc := range []struct {
		name, path string
		meddling   meddling
		call       func() error
		want       error
	}{
		{"another's proofs", api.PathProofs, askingInstead(api.ProofsRequest{IDs: []proof.CertID{otherID}}), status, proof.ErrWrongProof},
		{"denying a logged certificate", api.PathProofs, editing(func(p *api.Proofs) { p.Proofs[0] = api.CertProof{} }), status, proof.ErrWrongProof},
		{"no witness", api.PathProofs, editing(func(p *api.Proofs) { p.Proofs[0].Currency = nil }), status, proof.ErrMalformed},
		{"a wrong witness", api.PathProofs, editing(func(p *api.Proofs) { p.Proofs[0].Currency[0] ^= 0x20 }), status, proof.ErrWrongProof},
		{"no answers", api.PathProofs, editing(func(p *api.Proofs) { p.Proofs = nil }), status, proof.ErrMalformed},
		{"a changed head", api.PathProofs, editing(func(p *api.Proofs) { p.Head[30] ^= 1 }), status, proof.ErrBadSignature},
		{"another's SCT", api.PathAddChain, askingInstead(api.AddChain{Chain: other.Certificate}), submit, proof.ErrBadSignature},
		{"a revocation not carried out", api.PathRevoke, editing(func(p *api.Proofs) { *p = *unchanged }), revoke, proof.ErrWrongProof},
		{"an emptied listing", api.PathLookup, editing(func(l *api.Lookup) { l.Listing = nil }), lookup, proof.ErrMalformed},
		{"a changed leaf", api.PathLeaves, editing(func(l *api.Leaves) { l.Leaves[0].Leaf[40] ^= 1 }), lookup, proof.ErrWrongProof},
	} {
		f.meddle(tc.path, tc.meddling)
		if err := tc.call(); !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", tc.name, err, tc.want)
		}
	}

	f.Advance(5 * time.Hour)
	f.meddle(api.PathProofs, editing(func(p *api.Proofs) { *p = *unchanged }))
	if err := status(); !errors.Is(err, proof.ErrTooOld) {
		t.Errorf("a replayed answer: got %v", err)
	}
}

func TestEachHeadMustExtendTheLast(t *testing.T) {
	f := newFixture(t)
	f.Submit(f.Issue("a.example"))
	must(f.client.Head(t.Context()))
	f.Submit(f.Issue("b.example"))
	f.meddle(api.PathConsistency, editing(func(c *api.Consistency) { c.Consistency[0][0] ^= 1 }))
	if _, err := f.client.Head(t.Context()); !errors.Is(err, logclient.ErrInconsistent) {
		t.Errorf("got %v", err)
	}
	f.meddle("", nil)
	if head, err := f.client.Head(t.Context()); err != nil || head.Size() != 2 {
		t.Errorf("with the right proof: %v", err)
	}
}

func TestAForeignChainIsNeverSent(t *testing.T) {
	f := newFixture(t)
	f.meddle(api.PathAddChain, func(http.ResponseWriter, *http.Request, http.Handler) { t.Error("the chain was sent") })
	_, err := f.client.Submit(t.Context(), parsed(logtest.New(t, logtest.Config{}).Issue("secret.internal")))
	if e, ok := errors.AsType[*logclient.Error](err); !ok || e.Code != "unknown_root" || e.Temporary() {
		t.Errorf("got %v", err)
	}
}

func TestErrorsAndLimits(t *testing.T) {
	f := newFixture(t)
	f.meddle(api.PathHead, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Retry-After", "7")
		http.Error(w, `{"code":"busy","message":"wait\u001b[2J"}`, http.StatusTooManyRequests)
	})
	_, err := f.client.Head(t.Context())
	if e, ok := errors.AsType[*logclient.Error](err); !ok || !e.Temporary() || e.RetryAfter != 7*time.Second || strings.Contains(e.Message, "\x1b") {
		t.Errorf("got %#v", err)
	}

	f.meddle(api.PathHead, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		_, _ = w.Write(make([]byte, api.MaxResponse+1))
	})
	if _, err := f.client.Head(t.Context()); err == nil || !strings.Contains(err.Error(), "too large") {
		t.Errorf("an endless answer: %v", err)
	}
}

func TestLookup(t *testing.T) {
	f := newFixture(t)
	for _, names := range [][]string{
		{"example.com", "www.example.com"}, {"*.example.com"}, {"a.b.example.com"}, {"badexample.com"},
		{"xn--bcher-kva.example"}, {"192.0.2.1"}, {"spiffe://prod/web"},
	} {
		f.Submit(f.Issue(names...))
	}
	for _, tc := range []struct {
		name       string
		subdomains bool
		want       []uint64
	}{
		{"example.com", false, []uint64{0}},
		{"example.com", true, []uint64{0, 1, 2}},
		{"https://WWW.example.com./", false, []uint64{0, 1}},
		{"b.example.com", true, []uint64{1, 2}},
		{"a.b.example.com", false, []uint64{2}},
		{"Bücher.example", false, []uint64{4}},
		{"192.0.2.1", false, []uint64{5}},
		{"spiffe://prod/web", true, []uint64{6}},
		{"ample.com", true, nil},
	} {
		var got []uint64
		for m, err := range f.client.Lookup(t.Context(), tc.name, tc.subdomains) {
			if err != nil || m.Certificate == nil {
				t.Fatal(err)
			}
			got = append(got, m.Index)
		}
		slices.Sort(got)
		if !slices.Equal(got, tc.want) {
			t.Errorf("%s (subdomains: %v): got entries %v, want %v", tc.name, tc.subdomains, got, tc.want)
		}
	}
}
