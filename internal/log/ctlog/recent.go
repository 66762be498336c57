package ctlog

import (
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// maxRecent is the most certificates in a list of recent revocations.
const maxRecent = 1 << 17

// Revocations returns the first entries from start on that have an authority, at most limit of
// them, and the index to go on from.
func (p *Prover) Revocations(start uint64, limit int) (indexes []uint64, next uint64, err error) {
	err = p.published.read(func(v state.View) error {
		next = max(start, v.Size())
		revocations, _ := v.Revocations(start)
		for r := range revocations {
			if len(indexes) == limit {
				next = r.Index
				break
			}
			indexes = append(indexes, r.Index)
		}
		return nil
	})
	return indexes, next, err
}

// A recentCache has the list of recent revocations under one head, so that it is signed once.
type recentCache struct {
	mu      sync.Mutex // guards both fields, and is kept while a new list is made
	head    proof.SignedHead
	encoded []byte
}

// RecentRevocations returns the signed list that proof.Log.VerifyRevocationList reads. It is a
// function of the latest head, so it vouches for nothing that the store has not confirmed.
func (p *Prover) RecentRevocations() ([]byte, error) {
	p.recent.mu.Lock()
	defer p.recent.mu.Unlock()

	var head proof.SignedHead
	var body []byte
	err := p.published.read(func(v state.View) (err error) {
		head = *v.Head()
		if head != p.recent.head {
			body, err = encodeRecent(v, p.signer.identity.ValidFor(), p.longestValidity)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if body == nil {
		return p.recent.encoded, nil
	}

	signature, err := p.signer.sign(signed.RevocationList, body)
	if err != nil {
		return nil, err
	}
	p.recent.head = head
	p.recent.encoded = slices.Concat(signature[:], body)
	return p.recent.encoded, nil
}

// encodeRecent lists the certificates revoked within the longest validity that the log has had:
// a client may still have the log.json that says so. If that is too many, the oldest are left
// out, but none from within the present validity.
func encodeRecent(v state.View, validFor, longest time.Duration) ([]byte, error) {
	head := v.Head()
	within := func(d time.Duration) (iter.Seq[state.Revocation], int) {
		return v.Revocations(v.SizeAt(head.Time.Add(-d - time.Millisecond)))
	}
	if _, count := within(validFor); count > maxRecent {
		return nil, refusal.Errorf(refusal.TooLarge, "there are %d recent revocations and the list holds %d; follow the revocation feed", count, maxRecent)
	}

	body := binary.BigEndian.AppendUint64(nil, head.Size)
	body = binary.BigEndian.AppendUint64(body, uint64(head.Time.UnixMilli()))
	revocations, left := within(longest)
	for r := range revocations {
		if r.Event == entry.Revoked && left <= maxRecent {
			body = append(body, r.ID[:]...)
		}
		left--
	}
	return body, nil
}

// recordValidity notes validFor in the store, and returns the longest validity noted there, or
// validFor. Each has a key of its own, so that replicas cannot overwrite one another's.
func recordValidity(ctx context.Context, st store.Store, validFor time.Duration) (time.Duration, error) {
	const prefix = "validity/"
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	keys, err := st.Keys(ctx, prefix)
	if err != nil {
		return validFor, err
	}

	var longest time.Duration
	for _, key := range keys {
		recorded, err := time.ParseDuration(strings.TrimPrefix(key, prefix))
		if err != nil {
			return validFor, fmt.Errorf("stored object %q: %w", key, err)
		}
		longest = max(longest, recorded)
	}
	if longest >= validFor {
		return longest, nil
	}
	return validFor, st.Put(ctx, prefix+validFor.String(), []byte(validFor.String()))
}
