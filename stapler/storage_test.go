package stapler_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// A storage is certmagic's file storage, counted and breakable.
type storage struct {
	*certmagic.FileStorage
	calls        atomic.Int64
	broken, hung atomic.Bool
}

func newStorage(tb testing.TB) *storage {
	return &storage{FileStorage: &certmagic.FileStorage{Path: tb.TempDir()}}
}

func (s *storage) fault(ctx context.Context) error {
	s.calls.Add(1)
	if s.hung.Load() {
		<-ctx.Done()
		return ctx.Err()
	} else if s.broken.Load() {
		return errors.New("disk on fire")
	}
	return nil
}

func (s *storage) Load(ctx context.Context, key string) ([]byte, error) {
	if err := s.fault(ctx); err != nil {
		return nil, err
	}
	return s.FileStorage.Load(ctx, key)
}

func (s *storage) Store(ctx context.Context, key string, value []byte) error {
	if err := s.fault(ctx); err != nil {
		return err
	}
	return s.FileStorage.Store(ctx, key, value)
}

// records returns the keys of the stored staples.
func (s *storage) records(tb testing.TB) (keys []string) {
	all, _ := s.List(tb.Context(), "ctstaple/staples", true)
	for _, key := range all {
		if info, err := s.Stat(tb.Context(), key); err == nil && info.IsTerminal {
			keys = append(keys, key)
		}
	}
	return keys
}

// stored returns a storage in which a stapler that has since stopped left the staple of cert.
func (r *rig) stored(cert tls.Certificate) *storage {
	storage := newStorage(r.tb)
	s := r.stapler(stapler.Config{Storage: storage})
	r.visit(s, cert, nil)
	s.Close()
	return storage
}

func TestRestartDuringAnOutage(t *testing.T) {
	ca, err := testca.New(time.Now)
	check(t, err)
	key := testca.NewKey()
	der, err := x509.CreateCertificate(rand.Reader, ca.Template("direct.example"), ca.Root, key.Public(), ca.RootKey)
	check(t, err)
	leaf, err := x509.ParseCertificate(der)
	check(t, err)

	r := newRig(t, logtest.Config{Roots: []*x509.Certificate{ca.Root}})
	for name, cert := range map[string]tls.Certificate{
		"through an intermediate": r.Issue("a.example"),
		"straight from the root":  {Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf},
	} {
		r.spoil(nil)
		storage := newStorage(t)
		s := r.stapler(stapler.Config{Storage: storage})
		before := staplesOf(t, s, cert)
		s.Close()

		r.spoil(down)
		r.Advance(time.Hour)
		after := staplesOf(t, r.stapler(stapler.Config{Storage: storage}), cert)
		if len(before) != 1 || len(after) != 1 || !bytes.Equal(before[0], after[0]) {
			t.Errorf("%s: %d staples before the restart and %d after, or not the same", name, len(before), len(after))
		}
	}
}

func TestRevocationSurvivesARestart(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	storage := r.stored(cert)
	s := r.stapler(stapler.Config{Storage: storage})
	r.Revoke(cert)
	check(t, s.Add(&cert))
	refresh(t, s)
	s.Close()

	r.spoil(down)
	s = r.stapler(stapler.Config{Storage: storage})
	r.visit(s, cert, verifier.ErrNoStaple)
	wantStates(t, s, stapler.Revoked)
}

type unreachable struct{}

func (unreachable) RoundTrip(*http.Request) (*http.Response, error) {
	return nil, errors.New("no route")
}

func TestClusterSharesStaples(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	storage := newStorage(t)
	connected := r.stapler(stapler.Config{Storage: storage})
	cutOff := r.stapler(stapler.Config{Storage: storage, HTTPClient: &http.Client{Transport: unreachable{}}})
	check(t, connected.Add(&cert))
	check(t, cutOff.Add(&cert))
	for range 3 {
		r.Advance(3 * time.Hour)
		refresh(t, connected)
		if cutOff.Refresh(t.Context()) == nil {
			t.Fatal("the server that is cut off reached the log")
		}
		r.visit(cutOff, cert, nil)
	}
}

func TestFailingStorageStopsNothing(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	storage := newStorage(t)
	storage.broken.Store(true)
	s := r.stapler(stapler.Config{Storage: storage})
	for range 3 {
		r.visit(s, cert, nil)
		r.Advance(3 * time.Hour)
		refresh(t, s)
	}
	storage.broken.Store(false)
	refresh(t, s)
	if said, kept := r.said("the storage is failing"), len(storage.records(t)); said != 1 || kept != 1 {
		t.Errorf("the fault was logged %d times, and %d records were stored after it", said, kept)
	}

	storage.hung.Store(true)
	r.visit(s, r.Issue("b.example"), nil)
	storage.hung.Store(false)
}

func TestWarmHandshakesTouchNeitherStorageNorLog(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	storage := newStorage(t)
	s := r.stapler(stapler.Config{Storage: storage})
	r.visit(s, cert, nil)
	refresh(t, s)
	calls := storage.calls.Load()
	r.stall()
	for range 20 {
		r.visit(s, cert, nil)
	}
	if now := storage.calls.Load(); now != calls || r.count(api.PathProofs) > 3 {
		t.Errorf("%d more storage calls, and %d requests in all", now-calls, r.count(api.PathProofs))
	}
}

func TestStoredRecordsAreVerified(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	read := func(s *storage) (key string, fields map[string][]byte) {
		key = s.records(t)[0]
		data, err := s.Load(t.Context(), key)
		check(t, err)
		check(t, json.Unmarshal(data, &fields))
		return key, fields
	}
	storage := r.stored(cert)
	key, good := read(storage)
	_, twin := read(r.stored(r.Issue("a.example")))

	encode := func(fields map[string][]byte) []byte {
		data, err := json.Marshal(fields)
		check(t, err)
		return data
	}
	bad := map[string][]byte{"empty": {}, "cut short": encode(good)[:100], "another certificate's": encode(twin)}
	for _, field := range []string{"head", "presence", "currency"} {
		good[field][len(good[field])-1] ^= 1
		bad["damaged "+field] = encode(good)
		good[field][len(good[field])-1] ^= 1
	}
	r.spoil(down)
	for name, data := range bad {
		check(t, storage.Store(t.Context(), key, data))
		said := r.said("ignoring a stored staple")
		if n := len(staplesOf(t, r.stapler(stapler.Config{Storage: storage}), cert)); n != 0 || r.said("ignoring a stored staple") != said+1 {
			t.Errorf("%s: %d staples were served, or the operator was not told", name, n)
		}
	}
	check(t, storage.Store(t.Context(), key, encode(good)))
	r.visit(r.stapler(stapler.Config{Storage: storage}), cert, nil)
}

func TestLogIsHeldToTheStoredHead(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("a.example")
	storage := r.stored(cert)
	r.Submit(r.Issue("b.example"))
	r.Submit(r.Issue("c.example"))
	r.Advance(5 * time.Hour)
	r.spoil(func(w http.ResponseWriter, req *http.Request, log http.Handler) {
		if req.URL.Path == api.PathConsistency {
			log.ServeHTTP(w, httptest.NewRequest(http.MethodGet, api.PathConsistency+"?first=1&second=2", nil))
		} else {
			log.ServeHTTP(w, req)
		}
	})
	s := r.stapler(stapler.Config{Storage: storage})
	r.visit(s, cert, verifier.ErrNoStaple)
	err := s.Refresh(t.Context())
	if r.said("not consistent") == 0 {
		t.Errorf("Refresh gave %v", err)
	}
}

func TestRecordsOfExpiredCertificatesAreDeleted(t *testing.T) {
	r := newRig(t, logtest.Config{})
	storage := r.stored(r.IssueFrom(template("short.example", r.Now(), time.Hour), nil))
	s := r.stapler(stapler.Config{Storage: storage})
	check(t, s.Add(new(r.Issue("long.example"))))
	for _, want := range []int{2, 1} {
		refresh(t, s)
		if len(storage.records(t)) != want {
			t.Fatalf("the records are %v, want %d", storage.records(t), want)
		}
		r.Advance(72 * time.Hour)
	}
}
