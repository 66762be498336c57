package ctlog

import (
	"context"
	"errors"
	"fmt"
	"io"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// An EntryReader reads entries and blobs from the store, and halts the log if they are damaged.
type EntryReader struct {
	store     store.Store
	published published
	health    *health
	issuers   issuerCache
}

// An Entry is a published entry.
type Entry struct {
	*entry.Leaf
	LeafBytes []byte
	Extra     entry.Extra
}

type storedEntry struct {
	entry.Record
	leaf *entry.Leaf
	hash tlog.Hash
}

// Entries returns the entries from start on: n of them, or fewer at the end of the log.
func (r *EntryReader) Entries(ctx context.Context, start uint64, n int) ([]Entry, error) {
	err := r.published.read(func(v state.View) error {
		if start >= v.Size() {
			return refusal.Errorf(refusal.NotFound, "there is no entry %d; the log has %d", start, v.Size())
		}
		n = int(min(uint64(n), v.Size()-start))
		return nil
	})
	if err != nil {
		return nil, err
	}
	stored, err := r.loadPublished(ctx, start, n)
	if err != nil {
		return nil, err
	}

	entries := make([]Entry, n)
	for i, e := range stored {
		issuers, err := r.issuersOf(ctx, e)
		if err != nil {
			return nil, err
		}
		entries[i] = Entry{Leaf: e.leaf, LeafBytes: e.Leaf, Extra: entry.Extra{Precert: e.Precert, Issuers: issuers}}
	}
	return entries, nil
}

// Chain returns the chain with which an entry was admitted, whatever the roots are now.
func (r *EntryReader) Chain(ctx context.Context, index uint64) (chain.Chain, error) {
	entries, err := r.Entries(ctx, index, 1)
	if err != nil {
		return nil, err
	}
	c, err := chain.Parse(entries[0].Extra.Chain(entries[0].Leaf))
	if err != nil {
		return nil, fmt.Errorf("entry %d: %s", index, err.Error()) // not the asker's fault, so not a refusal
	}
	return c, nil
}

// ChainOf returns the chain with which a certificate was first admitted, or nil if it is not logged.
func (r *EntryReader) ChainOf(ctx context.Context, id proof.CertID) (chain.Chain, error) {
	var history []uint64
	err := r.published.ask(func(v state.View) error {
		history = v.History(id)
		return nil
	})
	if err != nil || len(history) == 0 {
		return nil, err
	}
	return r.Chain(ctx, history[0])
}

// load reads entries that a stored head covers, so they must be there.
func (r *EntryReader) load(ctx context.Context, start uint64, n int) ([]storedEntry, error) {
	ctx, cancel := context.WithTimeout(ctx, 6*storeTimeout)
	defer cancel()
	records, err := r.store.Entries(ctx, start, n)
	if err == nil && len(records) < n { // halting is final, so look twice
		records, err = r.store.Entries(ctx, start, n)
	}
	if err != nil {
		return nil, r.health.storeError(err)
	}
	if len(records) < n {
		return nil, r.health.damagedEntry(start+uint64(len(records)), errors.New("it is missing"))
	}

	entries := make([]storedEntry, n)
	for i := range entries {
		index := start + uint64(i)
		entries[i], err = parseEntry(records[i], index)
		if err != nil {
			return nil, r.health.damagedEntry(index, err)
		}
	}
	return entries, nil
}

func parseEntry(encoded []byte, index uint64) (storedEntry, error) {
	record, err := entry.ParseRecord(encoded)
	if err != nil {
		return storedEntry{}, err
	}
	leaf, err := entry.ParseLeaf(record.Leaf)
	if err != nil {
		return storedEntry{}, err
	}
	if leaf.Index != index {
		return storedEntry{}, fmt.Errorf("it calls itself entry %d", leaf.Index)
	}
	return storedEntry{Record: record, leaf: leaf, hash: tlog.RecordHash(record.Leaf)}, nil
}

// loadPublished reads published entries and checks them against the tree.
func (r *EntryReader) loadPublished(ctx context.Context, start uint64, n int) ([]storedEntry, error) {
	entries, err := r.load(ctx, start, n)
	if err != nil {
		return nil, err
	}
	positions := make([]int64, n)
	for i := range positions {
		positions[i] = tlog.StoredHashIndex(0, int64(start)+int64(i))
	}

	return entries, r.published.read(func(v state.View) error {
		hashes, err := v.ReadHashes(positions)
		if err != nil {
			return err
		}
		for i, e := range entries {
			if hashes[i] != e.hash {
				return r.health.damagedEntry(e.leaf.Index, errors.New("it is not the one in the tree"))
			}
		}
		return nil
	})
}

func (r *EntryReader) issuersOf(ctx context.Context, e storedEntry) ([][]byte, error) {
	issuers := make([][]byte, len(e.Issuers))
	for i, digest := range e.Issuers {
		der, err := r.issuer(ctx, digest)
		if refusal.CodeOf(err) == refusal.NotFound {
			return nil, r.health.damagedEntry(e.leaf.Index, fmt.Errorf("its issuer %x is missing", digest))
		}
		if err != nil {
			return nil, err
		}
		issuers[i] = der
	}
	return issuers, nil
}

func (r *EntryReader) issuer(ctx context.Context, digest entry.Digest) ([]byte, error) {
	if der, ok := r.issuers.get(digest); ok {
		return der, nil
	}
	blob, err := r.Blob(ctx, digest)
	if err != nil {
		return nil, err
	}
	der, err := io.ReadAll(blob)
	if err != nil {
		return nil, err
	}
	r.issuers.put(digest, der)
	return der, nil
}

// Blob opens the issuer, authority or CRL with the given hash.
func (r *EntryReader) Blob(ctx context.Context, digest entry.Digest) (io.Reader, error) {
	blob, err := store.OpenBlob(ctx, r.store, digest)
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.Errorf(refusal.NotFound, "there is no blob %x", digest)
	}
	if err != nil {
		return nil, r.health.storeError(err)
	}
	return checkedBlob{blob: blob, health: r.health}, nil
}

// A checkedBlob halts the log on damage, which in a long blob shows only at the end.
type checkedBlob struct {
	blob   io.Reader
	health *health
}

func (b checkedBlob) Read(p []byte) (int, error) {
	n, err := b.blob.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = b.health.storeError(err)
	}
	return n, err
}
