package state_test

import (
	"crypto"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/store/cache"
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

// A fragile state lets a test act in the writer's goroutine.
type fragile struct {
	*state.Disk

	mu        sync.Mutex // guards the hooks
	onBegin   func()
	afterLeaf func(state.Draft)
}

func (f *fragile) Begin() state.Draft {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.onBegin != nil {
		f.onBegin()
		f.onBegin = nil
	}
	return fragileDraft{Draft: f.Disk.Begin(), afterLeaf: f.afterLeaf}
}

type fragileDraft struct {
	state.Draft
	afterLeaf func(state.Draft)
}

func (d fragileDraft) AddLeaf(hash tlog.Hash) error {
	err := d.Draft.AddLeaf(hash)
	if d.afterLeaf != nil {
		d.afterLeaf(d.Draft)
	}
	return err
}

type certificate struct {
	chain chain.Chain
	id    proof.CertID
	key   crypto.Signer
}

func (c certificate) submit(t *testing.T, l *ctlog.Log) error {
	_, err := l.Submit(t.Context(), c.chain)
	return err
}

func (c certificate) revokeFor(reason proof.Reason) func(*testing.T, *ctlog.Log) error {
	return func(t *testing.T, l *ctlog.Log) error {
		request, err := proof.SignRevocation(c.key, c.id, reason)
		must(t, err)
		return l.Revoke(t.Context(), c.chain, request)
	}
}

// Each case flips something in memory, and then asks the log for what would build on it.
func TestDamagedMemoryIsNeverSignedOver(t *testing.T) {
	ca, err := testca.New(time.Now)
	must(t, err)
	issue := func() certificate {
		cert, err := ca.Sign(ca.Template("www.example.com"), nil)
		must(t, err)
		id, err := proof.NewCertID(cert.Leaf, ca.Intermediate)
		must(t, err)
		return certificate{chain: chain.Chain{cert.Leaf, ca.Intermediate, ca.Root}, id: id, key: cert.PrivateKey.(crypto.Signer)}
	}
	revoked, current, unknown := issue(), issue(), issue()
	revokeByID := func(t *testing.T, l *ctlog.Log) error {
		return l.RevokeListed(t.Context(), []proof.CertID{revoked.id}, entry.CRLAuthority{})
	}
	tick := func(t *testing.T, l *ctlog.Log) error { return l.Tick(t.Context()) }

	for name, test := range map[string]struct {
		damage      func(*state.Disk)
		damageDraft func(state.Draft)
		then        func(*testing.T, *ctlog.Log) error
	}{
		"chronological tree": {damage: (*state.Disk).DamageChronTree, then: unknown.submit},
		"staged hash":        {damageDraft: state.DamageStagedHash, then: unknown.submit},
		"status":             {damage: (*state.Disk).DamageStatus, then: revokeByID},
		"index by ID":        {damage: (*state.Disk).DamageIDIndex, then: revoked.submit},
		"index by key":       {damage: (*state.Disk).DamageKeyIndex, then: revoked.revokeFor(proof.KeyCompromise)},
		"index of entries":   {damage: (*state.Disk).DamageEntryIndex, then: revokeByID},
		"expiry":             {damage: (*state.Disk).DamageExpiries, then: tick},
	} {
		t.Run(name, func(t *testing.T) {
			keys := ctlog.Keys{Signing: testca.NewKey(), Accumulator: accumulator.GenerateSecret()}
			identity, err := proof.NewLog("https://log.example", &keys.Signing.PublicKey, keys.Accumulator.Public().Bytes(), time.Hour)
			must(t, err)
			logger := slog.New(slog.DiscardHandler)
			disk, err := embedded.Open(vfs.NewMem(), "data", logger)
			must(t, err)
			defer disk.Close()
			files := cache.Config{Dir: "cache", FS: vfs.NewMem()}
			sound, err := state.Open(files, keys.Accumulator)
			must(t, err)
			memory := &fragile{Disk: sound}
			cfg := ctlog.Config{Identity: identity, Keys: keys, Store: disk, Anchor: noAnchor{}, Logger: logger, State: memory}

			l, err := ctlog.Open(t.Context(), cfg)
			must(t, err)
			must(t, revoked.submit(t, l), current.submit(t, l), revoked.revokeFor(proof.Withdrawn)(t, l))
			before, err := l.Head()
			must(t, err)

			memory.mu.Lock()
			memory.afterLeaf = test.damageDraft
			if test.damage != nil {
				memory.onBegin = func() { test.damage(memory.Disk) }
			}
			memory.mu.Unlock()
			_ = tick(t, l) // does the damage, and may already find it
			_ = test.then(t, l)
			l.Close()
			if !errors.Is(l.Ready(), ctlog.ErrHalted) {
				t.Errorf("Ready = %v", l.Ready())
			}

			// A restart rebuilds everything from the entries.
			must(t, sound.Close())
			reopened, err := state.Open(files, keys.Accumulator)
			must(t, err)
			defer reopened.Close()
			if size := reopened.Published().Size(); size != 0 {
				t.Errorf("the cache of %d entries is still trusted", size)
			}
			cfg.State = reopened
			l, err = ctlog.Open(t.Context(), cfg)
			must(t, err)
			defer l.Close()
			if after, err := l.Head(); err != nil || !state.SameRoots(before, after) {
				t.Errorf("the state went from %+v to %+v: %v", before, after, err)
			}
			must(t, unknown.submit(t, l))
		})
	}
}
