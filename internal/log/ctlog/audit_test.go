package ctlog

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/internal/store/embedded"
	"github.com/ctstaple/ctstaple/proof"
)

type noAnchor struct{}

func (noAnchor) Load() ([]proof.SignedHead, error) { return nil, nil }
func (noAnchor) Save(proof.SignedHead) error       { return nil }

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func memoryConfig(t *testing.T) Config {
	cfg := Config{Keys: Keys{testca.NewKey(), accumulator.GenerateSecret()}, Anchor: noAnchor{}, Logger: slog.New(slog.DiscardHandler)}
	var err error
	cfg.Identity, err = proof.NewLog("https://log.example", &cfg.Keys.Signing.PublicKey, cfg.Keys.Accumulator.Public().Bytes(), time.Hour)
	must(t, err)
	cfg.Store, err = embedded.Open(vfs.NewMem(), "data", cfg.Logger)
	must(t, err)
	t.Cleanup(func() { must(t, cfg.Store.Close()) })
	return cfg
}

// Each case flips something in memory, in the sequencer, and stages what would build on it.
func TestDamagedMemoryIsNeverSignedOver(t *testing.T) {
	ca, err := testca.New(time.Now)
	must(t, err)
	var subjects []*subject // the first is revoked, the second current, the third unknown
	for range 3 {
		cert, err := ca.Sign(ca.Template("www.example.com"), nil)
		must(t, err)
		s, err := subjectOfChain(chain.Chain{cert.Leaf, ca.Intermediate, ca.Root})
		must(t, err)
		subjects = append(subjects, s)
	}
	revoked, current, unknown := subjects[0], subjects[1], subjects[2]
	authority := []byte("authority")

	for name, spoil := range map[string]func(context.Context, *txn){
		"chronological tree": func(_ context.Context, t *txn) {
			t.base.leafHash(2)[0] ^= 1
			t.append(unknown, entry.Issued, nil)
		},
		"search tree": func(_ context.Context, t *txn) {
			key := t.base.search.Key(t.base.rows.At(0).name)
			key[len(key)-1] ^= 1
			t.append(current, entry.Revoked, authority) // the damaged leaf's sibling
		},
		"staged entry": func(_ context.Context, t *txn) {
			t.append(unknown, entry.Issued, nil)
			t.records[0][50] ^= 1
		},
		"staged hash": func(_ context.Context, t *txn) {
			t.append(unknown, entry.Issued, nil)
			t.hashes[len(t.hashes)-1][0] ^= 1
		},
		"status": func(_ context.Context, t *txn) {
			t.base.rows.At(0).status = proof.Current
			t.append(revoked, entry.Revoked, authority)
		},
		"index by ID": func(_ context.Context, t *txn) {
			t.base.rows.At(0).id[31] ^= 1
			t.append(revoked, entry.Issued, nil)
		},
		"index by key": func(ctx context.Context, t *txn) {
			t.base.rows.At(0).sameKey = 1
			_ = t.blockKey(ctx, revoked, authority)
		},
		"index of entries": func(ctx context.Context, t *txn) {
			t.base.rows.At(0).status, t.base.rows.At(0).latest = proof.Current, 1
			_ = t.revokeLogged(ctx, revoked.id, authority)
		},
		"expiry": func(ctx context.Context, t *txn) {
			t.log.expiries = expiryHeap{{notAfter: 1, slot: 1}}
			_ = t.expire(ctx)
		},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, cfg := t.Context(), memoryConfig(t)
			l, err := Open(ctx, cfg)
			must(t, err)
			_, first := l.Submit(ctx, revoked.chain)
			_, second := l.Submit(ctx, current.chain)
			must(t, first, second, l.revokeOne(ctx, revoked, authority))
			before, err := l.Head()
			must(t, err)

			_ = l.do(ctx, l.writes, func(ctx context.Context, t *txn) error { spoil(ctx, t); return nil })
			if l.Close(); !errors.Is(l.Ready(), ErrHalted) {
				t.Errorf("Ready = %v", l.Ready())
			}

			// A restart rebuilds everything from the entries.
			l, err = Open(ctx, cfg)
			must(t, err)
			defer l.Close()
			if after, err := l.Head(); err != nil || !sameState(before, after) {
				t.Errorf("the state went from %+v to %+v: %v", before, after, err)
			}
			_, err = l.Submit(ctx, unknown.chain)
			must(t, err)
		})
	}
}

// A hangingStore holds up every Append but the first.
type hangingStore struct {
	store.Store
	release chan struct{}
}

func (s hangingStore) Append(ctx context.Context, b store.Batch) error {
	if b.Previous != nil {
		<-s.release
	}
	return s.Store.Append(ctx, b)
}

func TestHungDiskShowsAsNotReady(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cfg, release := memoryConfig(t), make(chan struct{})
		cfg.Store = hangingStore{cfg.Store, release}
		l, err := Open(t.Context(), cfg)
		must(t, err)
		defer l.Close()
		time.Sleep(maxHeartbeat + maxRound + 2*time.Second)
		for _, err := range []error{l.Ready(), l.Tick(t.Context())} {
			if err == nil || !strings.Contains(err.Error(), "waiting for its storage") {
				t.Errorf("with a hung disk: %v", err)
			}
		}
		close(release)
		synctest.Wait()
		must(t, l.Ready(), l.Tick(t.Context()))
	})
}
