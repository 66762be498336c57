package crlwatch

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
)

// The store's objects have no compare-and-swap. So a record is written once, under a new name,
// and deleted only by whoever has written another that includes it. Replicas that write at the
// same time leave two records, which every reader merges.
const (
	recordPrefix = "crl/list/"
	versionKey   = "crl/version" // changes after the records do
)

// listLimits bound the kept lists. No one issuer can use up a total.
type listLimits struct {
	lists, listsPerIssuer     int
	serials, serialsPerIssuer int // of 16 to 20 bytes
	delisted                  int // of one series
}

// An annex is other knowledge of lists that is kept in the store. Whoever adds to it calls announce.
type annex interface {
	// load reads what is new in the store.
	load(context.Context) error
	// prune deletes what is of no more use.
	prune(context.Context) error
}

// announce has the other replicas look at the store again.
func announce(ctx context.Context, s store.Store) error {
	return s.Put(ctx, versionKey, []byte(rand.Text()))
}

// An archive keeps the catalog in the log's store, where replicas and later runs find it.
type archive struct {
	role    Role
	store   store.Store
	catalog *catalog
	blobs   *blobStore
	backlog backlog // empty in a log
	cas     *caSet
	beside  []annex
	logger  *slog.Logger

	mu      sync.Mutex // orders changes to the catalog and the records, and guards what follows
	limits  listLimits
	seen    map[string]bool // keys of the records that have been read
	version string          // of the store's records, when they were last read
}

func newArchive(cfg Config, c *catalog, blobs *blobStore, cas *caSet, beside ...annex) *archive {
	return &archive{
		role: cfg.Role, store: cfg.Store, catalog: c, blobs: blobs, backlog: backlog{store: cfg.Store, logger: cfg.Logger},
		cas: cas, beside: beside, logger: cfg.Logger, seen: make(map[string]bool),
		limits: listLimits{
			lists: 16384, listsPerIssuer: 2048,
			serials: 32 << 20, serialsPerIssuer: 8 << 20,
			delisted: 1 << 18,
		},
	}
}

// keep merges next with its predecessor, durably. It returns the predecessor, and the merged list
// with its sweeping lock taken.
func (a *archive) keep(ctx context.Context, next *keptList) (old, kept *keptList, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	old = a.catalog.predecessor(next)
	kept = merge(old, next, a.limits.delisted)
	if err := a.checkRoom(old, kept); err != nil {
		return old, nil, err
	}
	if displaced := kept.displaced.Load(); displaced != nil && a.role == RoleCosigner && kept.isPushedOrNamed() {
		if err := a.backlog.add(ctx, displaced); err != nil {
			return old, nil, err
		}
	}
	if err := a.save(ctx, kept); err != nil {
		return old, nil, err
	}

	kept.sweeping.Lock()
	a.catalog.replace(old, kept)
	return old, kept, nil
}

// checkRoom refuses to keep next in the place of old if that would pass a limit.
func (a *archive) checkRoom(old, next *keptList) error {
	check := func(lists []*keptList, maxLists, maxSerials int, whose string) error {
		n, serials := 1, next.serials()
		for _, k := range lists {
			if k != old {
				n++
				serials += k.serials()
			}
		}
		if n <= maxLists && serials <= maxSerials {
			return nil
		}
		return a.role.refuseNoRoom(maxLists, maxSerials, whose)
	}
	if err := check(a.catalog.signedBy(next.Signer), a.limits.listsPerIssuer, a.limits.serialsPerIssuer, "of one issuer"); err != nil {
		return err
	}
	return check(a.catalog.all(), a.limits.lists, a.limits.serials, "in all")
}

// save stores k, which is not yet in the catalog, in place of the records that it includes.
func (a *archive) save(ctx context.Context, k *keptList) error {
	encoded, err := record{digest: k.Hash, signer: k.Signer.Raw, url: k.url, delisted: k.delisted}.bytes()
	if err != nil {
		return err
	}
	key := recordPrefix + rand.Text()
	if err := a.store.Put(ctx, key, encoded); err != nil {
		return err
	}
	if err := announce(ctx, a.store); err != nil {
		return err
	}
	a.seen[key] = true

	var remaining []string
	for _, old := range k.records {
		if err := a.store.Delete(ctx, old); err != nil {
			remaining = append(remaining, old) // it goes with the next list
		}
	}
	remaining = append(remaining, key)
	k.records = remaining
	return nil
}

// refresh reads what other replicas have stored, if anything.
func (a *archive) refresh(ctx context.Context) error {
	if _, shared := a.store.(store.Shared); !shared {
		return nil
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	version, err := a.store.Get(ctx, versionKey)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil
	case err != nil:
		return err
	case string(version) == a.version:
		return nil
	}

	if err := a.load(ctx); err != nil {
		return err
	}
	a.version = string(version)
	return nil
}

// prune drops the lists that are obsolete, and lets go of the blobs that no list uses.
func (a *archive) prune(ctx context.Context, obsolete func(*keptList) bool) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.load(ctx); err != nil {
		return err
	}

	waiting, err := a.backlog.records(ctx)
	if err != nil {
		return err
	}
	used := make(map[entry.Digest]bool)
	for _, r := range waiting {
		used[r.Hash] = true
	}
	for _, k := range a.catalog.all() {
		if !obsolete(k) {
			used[k.Hash] = true
			continue
		}
		for _, key := range k.records {
			if err := a.store.Delete(ctx, key); err != nil {
				return err
			}
		}
		a.catalog.replace(k, nil)
	}
	for _, annex := range a.beside {
		if err := annex.prune(ctx); err != nil {
			return err
		}
	}
	return a.blobs.collect(ctx, used)
}

// load merges the records that are new into the catalog. The caller has locked a.mu, or is opening.
func (a *archive) load(ctx context.Context) error {
	keys, err := a.store.Keys(ctx, recordPrefix)
	if err != nil {
		return err
	}
	present := make(map[string]bool, len(keys))
	for _, key := range keys {
		present[key] = true
		if a.seen[key] {
			continue
		}
		k, err := a.read(ctx, key)
		switch {
		case errors.Is(err, errRecord):
			// One list that can be fetched or pushed again is no reason to stop every staple.
			a.logger.Error("a stored CRL is left out", "record", key, "cause", err)
		case errors.Is(err, store.ErrNotFound):
			// It was replaced since the listing, so its successor is there now.
			return a.load(ctx)
		case err != nil:
			return err
		default:
			a.cas.add(k.Signer)
			old := a.catalog.predecessor(k)
			a.catalog.replace(old, merge(old, k, a.limits.delisted))
		}
		a.seen[key] = true
	}

	a.seen = present
	for _, k := range a.catalog.all() {
		k.records = slices.DeleteFunc(k.records, func(key string) bool { return !present[key] })
	}
	for _, annex := range a.beside {
		if err := annex.load(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (a *archive) read(ctx context.Context, key string) (*keptList, error) {
	encoded, err := a.store.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	r, err := parseRecord(encoded)
	if err != nil {
		return nil, err
	}
	list, err := a.readList(ctx, r.digest)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrDamagedBlob) || errors.Is(err, crl.ErrMalformed) {
		return nil, fmt.Errorf("%w: CRL %x: %s", errRecord, r.digest, err.Error())
	}
	if err != nil {
		return nil, err
	}

	signer, err := x509.ParseCertificate(r.signer)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errRecord, err)
	}
	verified, err := list.Verify(signer)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errRecord, err)
	}
	k := newKeptList(verified, r.url)
	k.delisted = r.delisted
	k.records = []string{key}
	return k, nil
}

// readList returns the list with the given hash, from memory or from the store.
func (a *archive) readList(ctx context.Context, digest entry.Digest) (*crl.List, error) {
	if k := a.catalog.withHash(digest); k != nil {
		return k.List, nil
	}
	blob, err := store.OpenBlob(ctx, a.store, digest)
	if err != nil {
		return nil, err
	}
	return crl.Read(blob)
}
