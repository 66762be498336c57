package crlwatch_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/proof"
)

func TestWhatWasLearntSurvivesRestart(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	unseen, left := s.ca.Issue("a.test"), s.ca.Issue("b.test")
	first := s.ca.CRL(unseen, left)
	s.push(first, s.ca)
	s.push(s.ca.CRL(unseen))
	s.push(s.ca.CRLWith(padded(40_000), unseen)) // too long to be spooled in memory
	s.log.Restart()

	crltest.Refused(t, s.log.Submit(unseen), refusal.Revoked, "by the CRL")
	s.log.Expect(proof.Revoked, unseen)
	crltest.Refused(t, s.log.Submit(left), refusal.Revoked, "by an earlier CRL")
	_, err := s.log.Push(first)
	crltest.Refused(t, err, refusal.BadCRL, "older than")
}

func (s *scene) serves(list []byte) bool {
	blob, err := s.log.API.Blob(s.tb.Context(), sha256.Sum256(list))
	if refusal.CodeOf(err) == refusal.NotFound {
		return false
	}
	check(s.tb, err)
	defer blob.Close()
	return bytes.Equal(crltest.Must(io.ReadAll(blob)), list)
}

func TestOnlyAuthoritiesOutliveTheirSuccessors(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	cert := s.ca.Issue("a.test")
	s.log.Admit(cert)
	idle, authority, repeat, latest := s.ca.CRL(), s.ca.CRL(cert), s.ca.CRL(cert), s.ca.CRL()
	for _, list := range [][]byte{idle, authority, repeat, latest} {
		s.push(list)
	}
	s.log.Restart()
	for _, wantSuperseded := range []bool{true, false} {
		s.after(61 * time.Minute)
		check(t, s.watcher().Prune(t.Context()))
		if !s.serves(authority) || !s.serves(latest) || s.serves(idle) != wantSuperseded || s.serves(repeat) != wantSuperseded {
			t.Fatalf("kept: %v %v %v %v", s.serves(idle), s.serves(authority), s.serves(repeat), s.serves(latest))
		}
	}
	s.log.Restart(func(st store.Store) {
		if keys := crltest.Must(st.Keys(t.Context(), "crl/")); len(keys) != 4 {
			t.Errorf("want one record, one loose list, one pin and the version, got %q", keys)
		}
	})
}

func TestDamagedListCanBeSentAgain(t *testing.T) {
	for _, damageBlob := range []bool{false, true} {
		s := newScene(t, crlwatch.Policy{})
		cert := s.ca.Issue("a.test")
		list := s.ca.CRL(cert)
		s.push(list, s.ca)
		var logs bytes.Buffer
		s.log.Config.Logger = slog.New(slog.NewTextHandler(&logs, &slog.HandlerOptions{Level: slog.LevelError}))
		s.log.Restart(func(st store.Store) {
			key := crltest.Must(st.Keys(t.Context(), "crl/list/"))[0]
			if damageBlob {
				key = store.BlobKey(sha256.Sum256(list))
			}
			check(t, st.Put(t.Context(), key, []byte("damaged")))
		})
		if !strings.Contains(logs.String(), "a stored CRL is left out") {
			t.Errorf("logged %q", logs.String())
		}
		s.push(list, s.ca)
		crltest.Refused(t, s.log.Submit(cert), refusal.Revoked, "revoked")
	}
}

// sharedStore lets replicas in one process share the embedded store, and fails one chosen write.
type sharedStore struct {
	store.Store
	turn        sync.Mutex
	failIn      atomic.Int64
	writeAnyway bool
}

func (s *sharedStore) Lock(context.Context) (func(), error) {
	s.turn.Lock()
	return s.turn.Unlock, nil
}

func (s *sharedStore) write(do func() error) error {
	if s.failIn.Add(-1) != 0 {
		return do()
	}
	if s.writeAnyway {
		_ = do()
	}
	return errors.New("the store is away")
}

func (s *sharedStore) Put(ctx context.Context, key string, value []byte) error {
	return s.write(func() error { return s.Store.Put(ctx, key, value) })
}

func (s *sharedStore) Delete(ctx context.Context, key string) error {
	return s.write(func() error { return s.Store.Delete(ctx, key) })
}

type cluster struct {
	*crltest.World
	t        *testing.T
	dir      logdir.Dir
	store    *sharedStore
	root, ca *crltest.Cert
	role     crlwatch.Role
}

func newCluster(t *testing.T) *cluster {
	c := &cluster{World: crltest.NewWorld(t, time.Now()), t: t, dir: logdir.Dir(t.TempDir())}
	c.root = c.Root("root")
	c.ca = c.root.Issue("ca", crltest.IsCA)
	identity := crltest.Must(c.dir.Init("http://127.0.0.1", []*x509.Certificate{c.root.Chain[0]}, time.Hour))
	c.store = &sharedStore{Store: crltest.Must(node.Location{Folder: c.dir.DataDir()}.Open(t.Context(), slog.New(slog.DiscardHandler)))}
	t.Cleanup(func() {
		_, err := replay.VerifyStore(context.Background(), identity, c.store, replay.StoreOptions{})
		check(t, errors.Join(err, c.store.Close()))
	})
	return c
}

type replica struct {
	*crlwatch.Watcher
	log *ctlog.Log
}

func (c *cluster) replica() replica {
	identity, logger, roots := crltest.Must(c.dir.Identity()), slog.New(slog.DiscardHandler), chain.NewRoots(c.root.Chain)
	log := crltest.Must(ctlog.Open(c.t.Context(), ctlog.Config{
		Identity: identity, Keys: crltest.Must(c.dir.Keys()), Store: c.store, Logger: logger, Clock: c.Clock(),
		Anchor: logdir.NewAnchor(filepath.Join(c.t.TempDir(), "last-head"), identity),
	}))
	c.t.Cleanup(log.Close)
	w := crltest.Must(crlwatch.Open(c.t.Context(), crlwatch.Config{
		Role: c.role, Log: log, Store: c.store, Roots: func() *chain.Roots { return roots }, Logger: logger, Metrics: prometheus.NewRegistry(),
	}))
	c.t.Cleanup(w.Close)
	return replica{w, log}
}

func (c *cluster) push(r replica, list []byte) error {
	_, err := r.Push(c.t.Context(), bytes.NewReader(list), c.ca.Chain.Raw())
	return err
}

func TestACosignerKeepsADisplacedListUntilItIsOffered(t *testing.T) {
	c := newCluster(t)
	c.role = crlwatch.RoleCosigner
	r := c.replica()
	held, lifted := c.ca.CRL(c.ca.Issue("a.test")), c.ca.CRL()
	check(t, c.push(r, held))
	check(t, c.push(r, lifted))
	survivesPruning := func() bool {
		for range 2 {
			c.Advance(2 * time.Hour)
			check(t, r.Prune(t.Context()))
		}
		_, err := store.OpenBlob(t.Context(), c.store, sha256.Sum256(held))
		return err == nil
	}

	offers := crltest.Must(r.Offers(t.Context()))
	if len(offers) != 2 || offers[0].Hash != sha256.Sum256(held) || !survivesPruning() {
		t.Fatalf("the offers are %v, or the first is not stored", offers)
	}
	check(t, r.Offered(t.Context(), offers[0]))
	if offers := crltest.Must(r.Offers(t.Context())); len(offers) != 1 || survivesPruning() {
		t.Errorf("afterwards the offers are %v, or the first is still stored", offers)
	}
}

func TestOneCACannotFillACosignersBacklog(t *testing.T) {
	const perCA = 64
	c := newCluster(t)
	c.role = crlwatch.RoleCosigner
	r := c.replica()
	for range perCA + 3 {
		check(t, c.push(r, c.ca.CRL(c.ca.Issue("a.test"))))
	}
	for range 2 {
		check(t, c.push(r, c.root.CRL(c.root.Issue("b.test"))))
	}

	displaced := make(map[string]int)
	for _, offer := range crltest.Must(r.Offers(t.Context())) {
		if offer.Displaced {
			displaced[offer.Signer.Subject.CommonName]++
		}
	}
	if displaced["ca"] != perCA || displaced["root"] != 1 {
		t.Errorf("the backlog has %v", displaced)
	}
}

func TestReplicasShareLists(t *testing.T) {
	c := newCluster(t)
	a, b := c.replica(), c.replica()
	raced, unseen, left := c.ca.Issue("a.test"), c.ca.Issue("b.test"), c.ca.Issue("c.test")
	first := c.ca.CRL(left)
	check(t, c.push(a, first))
	check(t, c.push(a, c.ca.CRL(raced, unseen)))

	// As if b had admitted it before it heard of the list.
	crltest.Must(b.log.Submit(t.Context(), raced.Chain))
	tlstest.Eventually(t, "b has swept", func() bool { return b.log.Status(raced.ID()) == proof.Revoked })
	crltest.Refused(t, b.Check(t.Context(), unseen.Chain), refusal.Revoked, "by the CRL")
	crltest.Refused(t, b.Check(t.Context(), left.Chain), refusal.Revoked, "by an earlier CRL")
	crltest.Refused(t, c.push(b, first), refusal.BadCRL, "older than")
}

func TestReplicasThatWriteAtOnceLoseNothing(t *testing.T) {
	c := newCluster(t)
	replicas := []replica{c.replica(), c.replica()}
	var listed []*crltest.Cert
	for range 10 {
		var pushers sync.WaitGroup
		for _, r := range replicas {
			cert := c.ca.Issue("a.test")
			// With one number and one date, neither is a replay of the other.
			list := c.ca.CRLWith(func(l *x509.RevocationList) { l.Number.SetInt64(1) }, cert)
			listed = append(listed, cert)
			pushers.Go(func() {
				if err := c.push(r, list); err != nil {
					t.Error(err)
				}
			})
		}
		pushers.Wait()
	}
	for _, r := range append(replicas, c.replica()) {
		check(t, r.Prune(t.Context()))
		for _, cert := range listed {
			crltest.Refused(t, r.Check(t.Context(), cert.Chain), refusal.Revoked, "revoked")
		}
	}
}

func TestEveryWriteMayFail(t *testing.T) {
	for _, writeAnyway := range []bool{false, true} {
		c := newCluster(t)
		c.store.writeAnyway = writeAnyway
		r := c.replica()
		var unseen []*crltest.Cert
		for n := int64(1); c.store.failIn.Load() <= 0; n++ {
			logged := c.ca.Issue("a.test")
			crltest.Must(r.log.Submit(t.Context(), logged.Chain))
			unseen = append(unseen, c.ca.Issue("b.test"))
			list := c.ca.CRL(logged, unseen[n-1])
			c.store.failIn.Store(n)
			if c.push(r, list) != nil {
				check(t, c.push(r, list))
			}
			if got := r.log.Status(logged.ID()); got != proof.Revoked {
				t.Fatalf("after write %d failed the certificate is %v", n, got)
			}
		}
		c.store.failIn.Store(0)
		for range 2 {
			c.Advance(2 * time.Hour)
			check(t, r.Prune(t.Context()))
		}
		restarted := c.replica()
		for _, cert := range unseen {
			crltest.Refused(t, restarted.Check(t.Context(), cert.Chain), refusal.Revoked, "revoked")
		}
	}
}

// An interrupted store calls a function once, when a blob is about to be deleted.
type interrupted struct {
	store.Store
	by atomic.Pointer[func()]
}

func (s *interrupted) Keys(ctx context.Context, prefix string) ([]string, error) {
	if strings.HasPrefix(prefix, "blob/") {
		if f := s.by.Swap(nil); f != nil {
			(*f)()
		}
	}
	return s.Store.Keys(ctx, prefix)
}

func TestListThatOneReplicaIsDeletingIsNoAuthorityAtAnother(t *testing.T) {
	c := newCluster(t)
	hooked := &interrupted{Store: c.store.Store}
	c.store.Store = hooked
	a, b := c.replica(), c.replica()
	cert := c.ca.Issue("a.test")
	old := c.ca.CRL(cert)
	check(t, c.push(a, old))
	check(t, c.push(a, c.ca.CRL()))
	check(t, b.CatchUp(t.Context()))
	check(t, a.Prune(t.Context()))
	c.Advance(2 * time.Hour)

	relay := func() error {
		r := b.NewRelay(func(context.Context, entry.Digest) (io.ReadCloser, error) {
			return io.NopCloser(bytes.NewReader(old)), nil
		})
		return r.Revoke(t.Context(), cert.Chain, &entry.CRLAuthority{Digest: sha256.Sum256(old)})
	}
	var meanwhile error
	hooked.by.Store(new(func() { meanwhile = relay() }))
	check(t, a.Prune(t.Context()))
	if meanwhile == nil {
		t.Error("the list was used while it was being deleted")
	}
	check(t, relay())
	if b.log.Status(cert.ID()) != proof.Revoked {
		t.Error("the retry revoked nothing")
	}
}
