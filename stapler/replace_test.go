package stapler_test

import (
	"context"
	"crypto"
	"crypto/tls"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"
	"go.uber.org/zap"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

func (c *cluster) wantOrders(want int32) {
	c.t.Helper()
	if got := c.issuer.orders.Load(); got != want {
		c.t.Fatalf("%d orders, want %d", got, want)
	}
}

func TestSuccessorFromAnIssuerThatBackdatesIsLoaded(t *testing.T) {
	c := newCluster(t)
	fallback := &issuer{ca: c.issuer.ca, key: "-fallback", backdate: 12 * time.Hour}
	both := func(m *certmagic.Config) { m.Issuers = append(m.Issuers, fallback) }
	s, config := c.start(both, "a.example")
	c.Revoke(current(t, config, "a.example"))
	c.issuer.broken.Store(true)
	refresh(t, s)
	c.visit(config, "a.example", nil)

	_, restarted := c.start(both, "a.example")
	if !current(t, restarted, "a.example").Leaf.Equal(current(t, config, "a.example").Leaf) || fallback.orders.Load() != 1 {
		t.Errorf("a restart loads another certificate, after %d orders", fallback.orders.Load())
	}
}

func TestSuccessesNeedNoPauseButCountTowardsTheLimit(t *testing.T) {
	c := newCluster(t)
	s, config := c.start(nil, "a.example")
	for range 5 {
		c.Revoke(current(t, config, "a.example"))
		refresh(t, s)
		c.visit(config, "a.example", nil)
	}
	c.Revoke(current(t, config, "a.example"))
	refresh(t, s)
	refresh(t, s)
	c.visit(config, "a.example", verifier.ErrNoStaple)
	c.wantOrders(6)
	if n := c.said("the next is not before"); n != 1 {
		t.Errorf("the operator was told of the pause %d times", n)
	}

	check(t, s.Retry(t.Context()))
	c.visit(config, "a.example", nil)
	c.wantOrders(7)
}

func TestNameTakenOutOfTheCacheIsNotReissued(t *testing.T) {
	c := newCluster(t)
	var magic *certmagic.Config
	cache := certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert: func(certmagic.Certificate) (*certmagic.Config, error) { return magic, nil }, Logger: zap.NewNop(),
	})
	defer cache.Stop()
	magic = certmagic.New(cache, *newMagic(t, c.storage, c.issuer))
	s := c.stapler(stapler.Config{})
	config := s.Manage(magic)
	check(t, magic.ManageSync(t.Context(), []string{"a.example"}))

	old := current(t, config, "a.example")
	cache.RemoveManaged([]certmagic.SubjectIssuer{{Subject: "a.example"}})
	c.Revoke(old)
	refresh(t, s)
	c.wantOrders(1)
	if n := len(cache.AllMatchingCertificates("a.example")); n != 0 {
		t.Errorf("%d certificates are back in the cache", n)
	}
}

func TestCallerThatKeptTheRevokedCertificateServesItsSuccessors(t *testing.T) {
	c := newCluster(t)
	s, config := c.start(nil, "a.example")
	kept := server(s, current(t, config, "a.example"))
	for range 2 {
		c.Revoke(current(t, config, "a.example"))
		refresh(t, s)
		c.visit(kept, "a.example", nil)
	}
}

func TestDecisionThatNeedsAHandshakeIsARefusal(t *testing.T) {
	c := newCluster(t)
	s, config := c.start(func(m *certmagic.Config) {
		m.OnDemand = &certmagic.OnDemandConfig{DecisionFunc: func(ctx context.Context, _ string) error {
			_ = ctx.Value(certmagic.ClientHelloInfoCtxKey).(*tls.ClientHelloInfo)
			return nil
		}}
	})
	c.Revoke(current(t, config, "customer.example"))
	refresh(t, s)
	c.wantOrders(1)
	if dropped := c.eventsOf(stapler.EventDropped); len(dropped) != 1 || !strings.Contains(dropped[0].Err.Error(), "panicked") {
		t.Errorf("the events are %+v", dropped)
	}
}

// After a leak the operator revokes the key and deletes the certificate, but certmagic reuses the key.
func TestCertificateWithABlockedKeyIsReplaced(t *testing.T) {
	c := newCluster(t)
	reuse := func(m *certmagic.Config) { m.ReusePrivateKeys = true }
	s, config := c.start(reuse, "a.example")
	leaked := current(t, config, "a.example")
	s.Close()

	client := logclient.New(c.Identity(), logclient.Config{})
	certs, err := chain.Parse(leaked.Certificate)
	check(t, err)
	identified, err := client.Identify(t.Context(), certs)
	check(t, err)
	request, err := proof.SignRevocation(leaked.PrivateKey.(crypto.Signer), identified.ID, proof.KeyCompromise)
	check(t, err)
	_, err = client.Revoke(t.Context(), certs, request)
	check(t, err)
	check(t, c.storage.Delete(t.Context(), certmagic.StorageKeys.SiteCert("test", "a.example")))

	_, config = c.start(reuse, "a.example")
	tlstest.Eventually(t, "the replacement", func() bool { return len(c.eventsOf(stapler.EventReplaced)) == 1 })
	c.visit(config, "a.example", nil)
	c.wantOrders(3)
}

func TestUnsignedRefusalsCostLittle(t *testing.T) {
	c := newCluster(t)
	c.spoil(func(w http.ResponseWriter, r *http.Request, log http.Handler) {
		if r.URL.Path != api.PathAddChain {
			log.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusForbidden)
		_, _ = w.Write([]byte(`{"code": "key_blocked", "message": "so I say"}`))
	})
	var refuse atomic.Bool
	s, config := c.start(func(m *certmagic.Config) {
		m.OnDemand = &certmagic.OnDemandConfig{DecisionFunc: func(context.Context, string) error {
			if refuse.Load() {
				return errors.New("the database is down")
			}
			return nil
		}}
	})
	current(t, config, "a.example")
	for range 6 {
		_ = s.Refresh(t.Context()) // it returns the refusal
	}
	c.wantOrders(3)

	refuse.Store(true)
	_ = s.Refresh(t.Context())
	c.visit(config, "a.example", verifier.ErrNoStaple) // and not a failed handshake
}

// A deadMount is a storage whose calls ignore their context, as those of a file system do.
type deadMount struct {
	*storage
	back chan struct{}
}

func (m deadMount) Load(ctx context.Context, _ string) ([]byte, error) {
	m.calls.Add(1)
	<-m.back
	return nil, ctx.Err()
}

func (m deadMount) Store(ctx context.Context, key string, _ []byte) error {
	_, err := m.Load(ctx, key)
	return err
}

func TestCloseDoesNotWaitForADeadMount(t *testing.T) {
	t.Parallel()
	c := newCluster(t)
	mount := deadMount{storage: c.storage, back: make(chan struct{})}
	defer close(mount.back)
	s := c.stapler(stapler.Config{Storage: mount})
	c.rig.visit(s, c.Issue("a.example"), nil)
	tlstest.Eventually(t, "a call that hangs", func() bool { return mount.calls.Load() > 0 })

	closed := make(chan error)
	go func() { closed <- s.Close() }()
	select {
	case err := <-closed:
		check(t, err)
	case <-time.After(patient):
		t.Fatal("Close hangs")
	}
	if n := mount.calls.Load(); n != 1 {
		t.Errorf("%d calls were made for a key whose first has not returned", n)
	}
}
