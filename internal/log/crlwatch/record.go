package crlwatch

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"

	"golang.org/x/crypto/cryptobyte"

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

const recordFormat = 1

var errRecord = errors.New("the record is damaged")

// A record is a held as it is stored. Its list is a blob. The limit on departed serial numbers
// keeps it under 6 MiB.
type record struct {
	digest   entry.Digest
	signer   []byte
	url      string
	departed []departure
}

func (r record) bytes() ([]byte, error) {
	var b cryptobyte.Builder
	b.AddUint8(recordFormat)
	b.AddBytes(r.digest[:])
	b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(r.signer) })
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes([]byte(r.url)) })
	for _, d := range r.departed {
		b.AddBytes(d.serial[:])
		b.AddUint32(d.day)
	}
	body, err := b.Bytes()
	return binary.BigEndian.AppendUint32(body, crc32.ChecksumIEEE(body)), err
}

func parseRecord(b []byte) (r record, err error) {
	end := len(b) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return r, errRecord
	}
	var format uint8
	var signer, url cryptobyte.String
	s := cryptobyte.String(b[:end])
	if !s.ReadUint8(&format) || format != recordFormat || !s.CopyBytes(r.digest[:]) ||
		!s.ReadUint24LengthPrefixed(&signer) || !s.ReadUint16LengthPrefixed(&url) {
		return r, errRecord
	}
	r.signer, r.url = slices.Clone(signer), string(url)
	for !s.Empty() {
		var d departure
		if !s.CopyBytes(d.serial[:]) || !s.ReadUint32(&d.day) {
			return r, errRecord
		}
		r.departed = append(r.departed, d)
	}
	if !slices.IsSortedFunc(r.departed, bySerial) {
		return r, errRecord
	}
	return r, nil
}

// save stores h, which is not yet in use, in place of the records that it includes.
func (w *Watcher) save(ctx context.Context, h *held) error {
	encoded, err := record{h.list.Hash, h.signer.Raw, h.url, h.departed}.bytes()
	if err != nil {
		return err
	}
	key := recordPrefix + rand.Text()
	if err := w.cfg.Store.Put(ctx, key, encoded); err != nil {
		return err
	}
	if err := w.cfg.Store.Put(ctx, versionKey, []byte(key)); err != nil {
		return err
	}
	w.seen[key] = true
	// A record that cannot be deleted now goes with the next list.
	h.records = append(slices.DeleteFunc(h.records, func(old string) bool { return w.cfg.Store.Delete(ctx, old) == nil }), key)
	return nil
}

// refresh reads what other replicas have stored, if anything.
func (w *Watcher) refresh(ctx context.Context) error {
	if _, shared := w.cfg.Store.(store.Shared); !shared {
		return nil
	}
	w.storing.Lock()
	defer w.storing.Unlock()
	version, err := w.cfg.Store.Get(ctx, versionKey)
	if errors.Is(err, store.ErrNotFound) || err == nil && string(version) == w.version {
		return nil
	} else if err != nil {
		return err
	}
	if err := w.load(ctx); err != nil {
		return err
	}
	w.version = string(version)
	return nil
}

// load merges in the records that are new. The caller holds w.storing.
func (w *Watcher) load(ctx context.Context) error {
	keys, err := w.cfg.Store.Keys(ctx, recordPrefix)
	if err != nil {
		return err
	}
	present := make(map[string]bool, len(keys))
	for _, key := range keys {
		if present[key] = true; w.seen[key] {
			continue
		}
		switch h, err := w.read(ctx, key); {
		case errors.Is(err, errRecord):
			// One list that can be fetched or pushed again is no reason to stop every staple.
			w.cfg.Logger.Error("a stored CRL is left out", "record", key, "cause", err)
		case errors.Is(err, store.ErrNotFound):
			// Replaced since the listing, so its successor is there now.
			return w.load(ctx)
		case err != nil:
			return err
		default:
			old := w.rival(h)
			w.replace(old, merge(old, h, w.limits.departed))
		}
		w.seen[key] = true
	}
	w.seen = present
	for _, h := range w.all() {
		h.records = slices.DeleteFunc(h.records, func(key string) bool { return !present[key] })
	}
	return nil
}

func (w *Watcher) read(ctx context.Context, key string) (*held, error) {
	encoded, err := w.cfg.Store.Get(ctx, key)
	if err != nil {
		return nil, err
	}
	r, err := parseRecord(encoded)
	if err != nil {
		return nil, err
	}
	list, err := w.stored(ctx, r.digest)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrDamagedBlob) || errors.Is(err, crl.ErrMalformed) {
		return nil, fmt.Errorf("%w: CRL %x: %s", errRecord, r.digest, err.Error())
	} else if err != nil {
		return nil, err
	}
	var verified crl.Verified
	signer, err := x509.ParseCertificate(r.signer)
	if err == nil {
		verified, err = list.Verify(signer)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errRecord, err)
	}
	h := newHeld(verified, signer, r.url)
	h.departed, h.records = r.departed, []string{key}
	return h, nil
}

// stored returns the list with the given hash, from memory or from the store.
func (w *Watcher) stored(ctx context.Context, digest entry.Digest) (*crl.List, error) {
	if list := w.parsed(digest); list != nil {
		return list, nil
	}
	blob, err := store.OpenBlob(ctx, w.cfg.Store, digest)
	if err != nil {
		return nil, err
	}
	return crl.Read(blob)
}
