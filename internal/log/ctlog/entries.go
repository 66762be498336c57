package ctlog

import (
	"context"
	"errors"
	"fmt"
	"io"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
)

type stored struct {
	entry.Record
	leaf *entry.Leaf
	hash tlog.Hash
}

func (l *Log) damaged(index uint64, cause error) error {
	return l.halt(fmt.Errorf("stored entry %d is damaged: %w", index, cause))
}

// load reads entries that a stored head covers, so they must be there.
func (l *Log) load(ctx context.Context, start uint64, n int) ([]stored, error) {
	ctx, cancel := context.WithTimeout(ctx, 6*storeTimeout)
	defer cancel()
	records, err := l.cfg.Store.Entries(ctx, start, n)
	if err == nil && len(records) < n { // halting is final, so look twice
		records, err = l.cfg.Store.Entries(ctx, start, n)
	}
	if err != nil {
		return nil, l.storeError(err)
	}
	if len(records) < n {
		return nil, l.damaged(start+uint64(len(records)), errors.New("it is missing"))
	}
	entries := make([]stored, n)
	for i := range entries {
		e, index := &entries[i], start+uint64(i)
		if e.Record, err = entry.ParseRecord(records[i]); err == nil {
			e.leaf, err = entry.ParseLeaf(e.Leaf)
		}
		if err == nil && e.leaf.Index != index {
			err = fmt.Errorf("it calls itself entry %d", e.leaf.Index)
		}
		if err != nil {
			return nil, l.damaged(index, err)
		}
		e.hash = tlog.RecordHash(e.Leaf)
	}
	return entries, nil
}

// stored reads published entries and checks them against the tree.
func (l *Log) stored(ctx context.Context, start uint64, n int) ([]stored, error) {
	entries, err := l.load(ctx, start, n)
	if err != nil {
		return nil, err
	}
	return entries, l.read(func(s *state) error {
		for _, e := range entries {
			if *s.leafHash(e.leaf.Index) != e.hash {
				return l.damaged(e.leaf.Index, errors.New("it is not the one in the tree"))
			}
		}
		return nil
	})
}

// An Entry is a published entry.
type Entry struct {
	*entry.Leaf
	LeafBytes []byte
	Extra     entry.Extra
}

// Entries returns the entries from start on: n of them, or fewer at the end of the log.
func (l *Log) Entries(ctx context.Context, start uint64, n int) ([]Entry, error) {
	err := l.read(func(s *state) error {
		if start >= s.size() {
			return refusal.Errorf(refusal.NotFound, "there is no entry %d; the log has %d", start, s.size())
		}
		n = int(min(uint64(n), s.size()-start))
		return nil
	})
	if err != nil {
		return nil, err
	}
	records, err := l.stored(ctx, start, n)
	if err != nil {
		return nil, err
	}
	entries := make([]Entry, n)
	for i, r := range records {
		entries[i] = Entry{r.leaf, r.Leaf, entry.Extra{Precert: r.Precert, Issuers: make([][]byte, len(r.Issuers))}}
		for j, digest := range r.Issuers {
			if entries[i].Extra.Issuers[j], err = l.issuer(ctx, digest); refusal.CodeOf(err) == refusal.NotFound {
				return nil, l.damaged(r.leaf.Index, fmt.Errorf("its issuer %x is missing", digest))
			} else if err != nil {
				return nil, err
			}
		}
	}
	return entries, nil
}

// Chain returns the chain with which an entry was admitted, whatever the roots are now.
func (l *Log) Chain(ctx context.Context, index uint64) (chain.Chain, error) {
	entries, err := l.Entries(ctx, index, 1)
	if err != nil {
		return nil, err
	}
	c, err := chain.Parse(entries[0].Extra.Chain(entries[0].Leaf))
	if err != nil {
		return nil, fmt.Errorf("entry %d: %s", index, err.Error()) // not the asker's fault, so not a refusal
	}
	return c, nil
}

func (l *Log) issuer(ctx context.Context, digest entry.Digest) ([]byte, error) {
	if der, ok := l.issuers.Load(digest); ok {
		return der.([]byte), nil
	}
	r, err := l.Blob(ctx, digest)
	if err != nil {
		return nil, err
	}
	der, err := io.ReadAll(r)
	if err != nil {
		return nil, err
	}
	l.issuers.Store(digest, der)
	return der, nil
}

// Blob opens the issuer, authority or CRL with the given hash.
func (l *Log) Blob(ctx context.Context, digest entry.Digest) (io.Reader, error) {
	r, err := store.OpenBlob(ctx, l.cfg.Store, digest)
	if errors.Is(err, store.ErrNotFound) {
		return nil, refusal.Errorf(refusal.NotFound, "there is no blob %x", digest)
	} else if err != nil {
		return nil, l.storeError(err)
	}
	return checkedBlob{l, r}, nil
}

// A checkedBlob halts the log on damage, which in a long blob shows only at the end.
type checkedBlob struct {
	log *Log
	r   io.Reader
}

func (b checkedBlob) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = b.log.storeError(err)
	}
	return n, err
}
