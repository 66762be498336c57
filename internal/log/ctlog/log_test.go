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

	"github.com/ctstaple/ctstaple/internal/log/state"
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

// Package state has the tests of damage to the trees and indexes.
func TestDamagedEntryIsNeverSignedOver(t *testing.T) {
	ca, err := testca.New(time.Now)
	must(t, err)
	cert, err := ca.Sign(ca.Template("www.example.com"), nil)
	must(t, err)
	s, err := subjectOfChain(chain.Chain{cert.Leaf, ca.Intermediate, ca.Root})
	must(t, err)

	cfg := memoryConfig(t)
	l, err := Open(t.Context(), cfg)
	must(t, err)
	before, err := l.Head()
	must(t, err)
	_ = l.sequencer.write(t.Context(), func(_ context.Context, b *batch) error {
		b.append(s, entry.Issued, nil)
		b.records[0][50] ^= 1
		return nil
	})
	l.Close()
	if !errors.Is(l.Ready(), ErrHalted) {
		t.Errorf("Ready = %v", l.Ready())
	}

	l, err = Open(t.Context(), cfg)
	must(t, err)
	defer l.Close()
	if after, err := l.Head(); err != nil || !state.SameRoots(before, after) {
		t.Errorf("the state went from %+v to %+v: %v", before, after, err)
	}
	_, err = l.Submit(t.Context(), s.chain)
	must(t, err)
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
