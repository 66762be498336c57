package crlwatch

import (
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"math/big"
	"slices"
	"strings"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	backlogPrefix = "crl/backlog/"

	// In lists. No one CA can use up the total.
	maxBacklog          = 1024
	maxBacklogPerSigner = 64
)

// An Offer is a list that a log may lack. It is a blob in the store.
type Offer struct {
	Hash   entry.Digest
	Signer *x509.Certificate

	// Displaced means that it is kept only until [Watcher.Offered] is called.
	Displaced bool
}

// A backlog is a cosigner's displaced lists that it has yet to offer to the log. A revocation is
// final, but the list that took their place no longer names all that they do: a hold may have been
// lifted while the log was down.
type backlog struct {
	store  store.Store
	logger *slog.Logger
}

type backlogRecord struct {
	Hash   entry.Digest `json:"hash"`
	Signer []byte       `json:"signer"`
	Date   int64        `json:"date"` // in Unix seconds
	Number *big.Int     `json:"number"`
}

// inOrder is Edition.Compare, made a total order: the lists of many CAs are sorted together.
func inOrder(a, b backlogRecord) int {
	none := new(big.Int)
	return cmp.Or(cmp.Compare(a.Date, b.Date), cmp.Or(a.Number, none).Cmp(cmp.Or(b.Number, none)))
}

// backlogOf returns how the keys of one CA's records begin.
func backlogOf(signer *x509.Certificate) string {
	return fmt.Sprintf("%s%x/", backlogPrefix, sha256.Sum256(signer.RawSubjectPublicKeyInfo))
}

func (b backlog) add(ctx context.Context, k *keptList) error {
	all, err := b.store.Keys(ctx, backlogPrefix)
	if err != nil {
		return err
	}
	prefix := backlogOf(k.Signer)
	own := slices.DeleteFunc(slices.Clone(all), func(key string) bool { return !strings.HasPrefix(key, prefix) })
	if len(all) >= maxBacklog || len(own) >= maxBacklogPerSigner {
		b.logger.Warn("too many superseded CRLs are waiting for the log, so this one will not be passed on", "issuer", k.Issuer(), "edition", k.Edition())
		return nil
	}
	encoded, err := json.Marshal(backlogRecord{Hash: k.Hash, Signer: k.Signer.Raw, Date: k.Edition().Date.Unix(), Number: k.Edition().Number})
	if err != nil {
		return err
	}
	return b.store.Put(ctx, markKey(prefix, k.Hash), encoded)
}

func (b backlog) remove(ctx context.Context, offer Offer) error {
	return b.store.Delete(ctx, markKey(backlogOf(offer.Signer), offer.Hash))
}

// offers returns the oldest first, since a log refuses a list that is older than one that it has.
func (b backlog) offers(ctx context.Context) ([]Offer, error) {
	records, err := b.records(ctx)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(records, inOrder)

	offers := make([]Offer, len(records))
	for i, r := range records {
		signer, err := x509.ParseCertificate(r.Signer)
		if err != nil {
			return nil, fmt.Errorf("the signer of CRL %x: %w", r.Hash, err)
		}
		offers[i] = Offer{Hash: r.Hash, Signer: signer, Displaced: true}
	}
	return offers, nil
}

func (b backlog) records(ctx context.Context) (all []backlogRecord, _ error) {
	keys, err := b.store.Keys(ctx, backlogPrefix)
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		encoded, err := b.store.Get(ctx, key)
		if errors.Is(err, store.ErrNotFound) { // it has been offered since the listing
			continue
		}
		if err != nil {
			return nil, err
		}
		var r backlogRecord
		if err := json.Unmarshal(encoded, &r); err != nil {
			return nil, fmt.Errorf("%s: %w", key, err)
		}
		all = append(all, r)
	}
	return all, nil
}
