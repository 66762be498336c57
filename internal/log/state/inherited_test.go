package state_test

import (
	"context"
	"crypto"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/cache"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

// A site is a log that can be started again on its cache. It has the entries that the damage in
// export_test.go expects, and a fourth that blocks the revoked certificate's key.
type site struct {
	*ctlog.Log
	t                *testing.T
	ca               *testca.CA
	cfg              ctlog.Config
	files            cache.Config
	disk             *state.Disk
	revoked, current certificate
}

func newSite(t *testing.T) *site {
	keys := ctlog.Keys{Signing: testca.NewKey(), Accumulator: accumulator.GenerateSecret()}
	identity, err := proof.NewLog("https://log.example", &keys.Signing.PublicKey, keys.Accumulator.Public().Bytes(), time.Hour)
	must(t, err)
	logger := slog.New(slog.DiscardHandler)
	data, err := embedded.Open(vfs.NewMem(), "data", logger)
	must(t, err)
	ca, err := testca.New(time.Now)
	must(t, err)

	s := &site{t: t, ca: ca, files: cache.Config{Dir: "cache", FS: vfs.NewMem()}}
	s.cfg = ctlog.Config{Identity: identity, Keys: keys, Store: data, Anchor: noAnchor{}, Logger: logger}
	t.Cleanup(func() {
		s.stop()
		must(t, data.Close())
	})
	must(t, s.start())
	s.revoked = s.issue(nil)
	s.current = s.issue(nil)
	must(t, s.revoked.submit(t, s.Log), s.current.submit(t, s.Log), s.revoked.revokeFor(proof.KeyCompromise)(t, s.Log))
	return s
}

func (s *site) issue(key crypto.Signer) certificate {
	cert, err := s.ca.Sign(s.ca.Template("www.example.com"), key)
	must(s.t, err)
	id, err := proof.NewCertID(cert.Leaf, s.ca.Intermediate)
	must(s.t, err)
	return certificate{chain: chain.Chain{cert.Leaf, s.ca.Intermediate, s.ca.Root}, id: id, key: cert.PrivateKey.(crypto.Signer)}
}

// reencode returns the same certificate with another signature.
func (s *site) reencode(c certificate) certificate {
	cert, err := s.ca.Sign(c.chain[0], c.key)
	must(s.t, err)
	if id, err := proof.NewCertID(cert.Leaf, s.ca.Intermediate); err != nil || id != c.id {
		s.t.Fatalf("it has become another certificate: %v", err)
	}
	c.chain = chain.Chain{cert.Leaf, s.ca.Intermediate, s.ca.Root}
	return c
}

func (s *site) start() (err error) {
	s.disk, err = state.Open(s.files, s.cfg.Keys.Accumulator)
	must(s.t, err)
	s.cfg.State = s.disk
	s.Log, err = ctlog.Open(s.t.Context(), s.cfg)
	return err
}

func (s *site) stop() {
	if s.Log != nil {
		s.Close()
	}
	must(s.t, s.disk.Close())
}

// restartWith starts the log on a cache in which damage has been saved, under checksums that fit.
func (s *site) restartWith(damage func(*state.Disk)) error {
	s.Close()
	damage(s.disk)
	must(s.t, s.disk.Save(), s.disk.Close())
	return s.start()
}

// slowScrub holds up the check in the background, which alone reads several entries at once of a
// log whose cache is up to date, until the state has failed.
type slowScrub struct {
	store.Store
	site *site
}

func (s slowScrub) Entries(ctx context.Context, start uint64, n int) ([][]byte, error) {
	if n > 1 && s.site.disk.Read(func(state.View) error { return nil }) == nil {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	return s.Store.Entries(ctx, start, n)
}

func TestSavedDamageIsNeverActedOn(t *testing.T) {
	for name, test := range map[string]struct {
		damage func(*state.Disk)
		then   func(*site) error
	}{
		"a revoked certificate in a new encoding": {
			damage: func(d *state.Disk) {
				d.DamageStatus()
				d.LoseBlockedKeys()
			},
			then: func(s *site) error { return s.reencode(s.revoked).submit(s.t, s.Log) },
		},
		"a revocation by key": {
			damage: (*state.Disk).DamageCurrentStatus,
			then:   func(s *site) error { return s.current.revokeFor(proof.Withdrawn)(s.t, s.Log) },
		},
		"a revocation by CRL": {
			damage: (*state.Disk).DamageCurrentStatus,
			then: func(s *site) error {
				return s.RevokeListed(s.t.Context(), []proof.CertID{s.current.id}, entry.CRLAuthority{})
			},
		},
		"the block of a key": {
			damage: (*state.Disk).DamageCurrentStatus,
			then:   func(s *site) error { return s.issue(s.current.key).revokeFor(proof.KeyCompromise)(s.t, s.Log) },
		},
		"a part of the feed": {
			damage: (*state.Disk).DamageOldHash,
			then: func(s *site) error {
				_, err := s.FeedPart(1)
				return err
			},
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			before, err := s.Head()
			must(t, err)
			s.cfg.Store = slowScrub{Store: s.cfg.Store, site: s}
			must(t, s.restartWith(test.damage))
			if err := test.then(s); err == nil {
				t.Error("the log went by its damaged cache")
			}

			s.stop()
			must(t, s.start())
			if after, err := s.Head(); err != nil || !state.SameRoots(before, after) {
				t.Errorf("the state went from %+v to %+v: %v", before, after, err)
			}
			if s.Status(s.revoked.id) != proof.Revoked || s.Status(s.current.id) != proof.Current {
				t.Error("the damage is still there")
			}
		})
	}
}

func TestSavedDamageIsFoundInTheBackground(t *testing.T) {
	for name, damage := range map[string]func(*state.Disk){
		"a lost blocked key": (*state.Disk).LoseBlockedKeys,
		"a lost revocation":  (*state.Disk).LoseRevocation,
		"a wrong revocation": (*state.Disk).DamageRevocation,
		"a wrong status":     (*state.Disk).DamageStatus,
		"a lost certificate": (*state.Disk).DamageIDIndex,
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSite(t)
				want, err := s.RecentRevocations()
				must(t, err)
				must(t, s.restartWith(damage))
				time.Sleep(time.Minute)

				must(t, s.Ready())
				if err := s.issue(s.revoked.key).submit(t, s.Log); refusal.CodeOf(err) != refusal.KeyBlocked {
					t.Errorf("with the blocked key: %v", err)
				}
				got, err := s.RecentRevocations()
				if err != nil || len(got) != len(want) || proof.CertID(got[len(got)-len(s.revoked.id):]) != s.revoked.id {
					t.Errorf("the list of revocations is %x: %v", got, err)
				}
				if status := s.Status(s.revoked.id); status != proof.Revoked {
					t.Errorf("the revoked certificate is %v", status)
				}
			})
		})
	}
}

func TestAHaltDuringAStartDropsTheCache(t *testing.T) {
	s := newSite(t)
	if err := s.restartWith((*state.Disk).DamageExpiries); !errors.Is(err, ctlog.ErrHalted) {
		t.Fatalf("the first start: %v", err)
	}
	s.stop()
	must(t, s.start())
}
