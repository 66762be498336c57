package replay_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"log/slog"
	"math/big"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A fixture is what a real log stored: six issued, one revoked by CRL, one by its key, which is
// then blocked.
type fixture struct {
	log   *proof.Log
	keys  ctlog.Keys
	store store.Store
	heads []proof.SignedHead // after each write
	crl   entry.Digest
}

func newFixture(t *testing.T) *fixture {
	ctx := t.Context()
	dir := logdir.Dir(t.TempDir())
	ca := must(testca.New(time.Now))
	logger := slog.New(slog.DiscardHandler)
	f := &fixture{log: must(dir.Init("http://127.0.0.1", []*x509.Certificate{ca.Root}, time.Hour))}
	f.keys = must(dir.Keys())
	f.store = must(node.Location{Folder: dir.DataDir()}.Open(ctx, logger))
	t.Cleanup(func() { check(t, f.store.Close()) })
	log := must(ctlog.Open(ctx, ctlog.Config{
		Identity: f.log, Keys: f.keys, Store: f.store, Logger: logger, Anchor: logdir.NewAnchor(dir.AnchorFile(), f.log),
	}))
	defer log.Close()

	var chains []chain.Chain
	var key crypto.Signer
	for range 6 {
		f.heads = append(f.heads, must(log.Head()))
		key = testca.NewKey()
		c := chain.Chain{must(ca.Sign(ca.Template("example.com", "www.example.com"), key)).Leaf, ca.Intermediate, ca.Root}
		must(log.Submit(ctx, c))
		chains = append(chains, c)
	}
	list := must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(1), ThisUpdate: time.Now(), NextUpdate: time.Now().Add(time.Hour),
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: chains[0][0].SerialNumber, RevocationTime: time.Now()}},
	}, ca.Intermediate, ca.IntermediateKey))
	f.crl = sha256.Sum256(list)
	check(t, store.PutBlob(ctx, f.store, f.crl, bytes.NewReader(list)))
	check(t, log.RevokeListedChain(ctx, chains[0], entry.CRLAuthority{Digest: f.crl, Issuers: [][]byte{ca.Intermediate.Raw}}))
	id := must(proof.NewCertID(chains[5][0], ca.Intermediate))
	check(t, log.Revoke(ctx, chains[5], must(proof.SignRevocation(key, id, proof.KeyCompromise))))
	f.heads = append(f.heads, must(log.Head()))
	return f
}

// A view shows a store changed. It panics on a write, as its Store is nil.
type view struct {
	store.Store
	head    []byte
	records [][]byte
	objects map[string][]byte
	reads   atomic.Int32
	failAt  int32 // the read that fails, counted from 1
}

var errDisk = errors.New("the disk is away")

func (f *fixture) view() *view {
	ctx := context.Background()
	v := &view{head: must(f.store.Head(ctx)), records: must(f.store.Entries(ctx, 0, 100)), objects: make(map[string][]byte)}
	for _, key := range must(f.store.Keys(ctx, "")) {
		v.objects[key] = must(f.store.Get(ctx, key))
	}
	return v
}

func (v *view) read() error {
	if v.reads.Add(1) == v.failAt {
		return errDisk
	}
	return nil
}

func (v *view) Head(context.Context) ([]byte, error) { return v.head, v.read() }

func (v *view) Entries(_ context.Context, start uint64, n int) ([][]byte, error) {
	return v.records[min(int(start), len(v.records)):min(int(start)+n, len(v.records))], v.read()
}

func (v *view) Keys(context.Context, string) ([]string, error) { return nil, v.read() }

func (v *view) Get(_ context.Context, key string) ([]byte, error) {
	if err := v.read(); err != nil || v.objects[key] != nil {
		return v.objects[key], err
	}
	return nil, store.ErrNotFound
}

// edit changes an entry and gives it a right checksum.
func (v *view) edit(i int, change func(*entry.Record, *entry.Leaf)) {
	record := must(entry.ParseRecord(v.records[i]))
	leaf := must(entry.ParseLeaf(record.Leaf))
	change(&record, leaf)
	record.Leaf = leaf.Bytes()
	v.records[i] = record.Bytes()
}

func TestVerifyStore(t *testing.T) {
	f := newFixture(t)
	verify := func(v *view) (*proof.SignedHead, error) {
		return replay.VerifyStore(t.Context(), f.log, v, replay.StoreOptions{Heads: f.heads})
	}
	whole := f.view()
	if head, err := verify(whole); err != nil || head.Size != 9 {
		t.Fatalf("a sound store gave %v, %v", head, err)
	}
	if head, err := replay.VerifyStore(t.Context(), f.log, new(view), replay.StoreOptions{}); head != nil || err != nil {
		t.Errorf("a new store gave %v, %v", head, err)
	}

	for want, damage := range map[string]func(*view){
		"entry 3: its checksum":          func(v *view) { v.records[3][40] ^= 1 },
		"entry 8 is missing":             func(v *view) { v.records = v.records[:8] },
		"entry 9 is stored":              func(v *view) { v.records = append(v.records, v.records[0]) },
		"entry 0 is stored":              func(v *view) { v.head = nil },
		"entry 1: it calls itself":       func(v *view) { v.records[1] = v.records[2] },
		"the stored head: bad signature": func(v *view) { v.head[50] ^= 1 },
		"restore from an old backup":     func(v *view) { v.head, v.records = f.heads[3].Bytes(), v.records[:3] },
		"does not have a blob":           func(v *view) { delete(v.objects, store.BlobKey(f.crl)) },
		"does not match its hash":        func(v *view) { v.objects[store.BlobKey(f.crl)][9] ^= 1 },
		"entry 2: its search root":       func(v *view) { v.edit(2, func(_ *entry.Record, l *entry.Leaf) { l.SearchRoot[0] ^= 1 }) },
		"entry 4: its accumulator":       func(v *view) { v.edit(4, func(_ *entry.Record, l *entry.Leaf) { l.Accumulator[0] ^= 0x20 }) },
		"entry 5: its certificate is not signed": func(v *view) {
			v.edit(5, func(r *entry.Record, _ *entry.Leaf) { r.Issuers = r.Issuers[1:] })
		},
		"entry 0: issuer 1 of its chain": func(v *view) {
			v.edit(0, func(r *entry.Record, _ *entry.Leaf) { slices.Reverse(r.Issuers) })
		},
		"not those under the stored head": func(v *view) {
			v.edit(0, func(_ *entry.Record, l *entry.Leaf) { l.Time = l.Time.Add(-time.Second) })
		},
	} {
		v := f.view()
		damage(v)
		if _, err := verify(v); !errors.Is(err, replay.ErrDamaged) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want damage with %q", err, want)
		}
	}

	for n := int32(1); n <= whole.reads.Load(); n++ {
		v := f.view()
		v.failAt = n
		if _, err := verify(v); !errors.Is(err, errDisk) || errors.Is(err, replay.ErrDamaged) {
			t.Errorf("a failure of read %d gave %v", n, err)
		}
	}
}

func TestVerifyStoreKnowsOfADispute(t *testing.T) {
	f := newFixture(t)
	ctx := t.Context()
	dir := logdir.Dir(t.TempDir())
	logger := slog.New(slog.DiscardHandler)
	empty := must(node.Location{Folder: dir.DataDir()}.Open(ctx, logger))
	defer empty.Close()
	log := must(ctlog.Open(ctx, ctlog.Config{
		Identity: f.log, Keys: f.keys, Store: empty, Logger: logger, Anchor: logdir.NewAnchor(dir.AnchorFile(), f.log),
	}))
	defer log.Close()
	if log.Present(ctx, f.heads[2]) == nil {
		t.Fatal("the log holds a head that it has no entries for")
	}
	if _, err := replay.VerifyStore(ctx, f.log, empty, replay.StoreOptions{}); !errors.Is(err, replay.ErrDamaged) {
		t.Errorf("got %v, want damage", err)
	}
}

func TestStoreThatWasMovedIsNotCalledDamaged(t *testing.T) {
	f := newFixture(t)
	head := must(f.store.Head(t.Context()))
	if err := f.store.Append(t.Context(), store.Batch{Previous: head, Head: append([]byte(store.MarkMoved), head...)}); err != nil {
		t.Fatal(err)
	}
	if _, err := replay.VerifyStore(t.Context(), f.log, f.store, replay.StoreOptions{}); err == nil || errors.Is(err, replay.ErrDamaged) || !strings.Contains(err.Error(), "has moved") {
		t.Errorf("got %v", err)
	}
}

func TestFailingCacheIsNoDamageToTheLog(t *testing.T) {
	f := newFixture(t)
	for failures := 1; failures <= 2; failures++ {
		c := must(replay.OpenCache(t.TempDir(), 1, nil))
		passes := 0
		head, err := replay.VerifyStoreIn(t.Context(), c, f.log, f.store, replay.StoreOptions{Heads: f.heads, Progress: func(uint64, uint64) {
			passes++
			if passes <= failures {
				c.Distrust(store.ErrBroken)
			}
		}})
		check(t, c.Close())

		if failures == 1 && (err != nil || head.Size != 9 || passes != 2) {
			t.Errorf("one failure gave %v and %v after %d passes", head, err, passes)
		}
		if failures == 2 && (err == nil || errors.Is(err, replay.ErrDamaged) || errors.Is(err, store.ErrBroken)) {
			t.Errorf("two failures gave %v", err)
		}
	}
}
