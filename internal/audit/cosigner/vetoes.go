package cosigner

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// vetoes are the revocations that a cosigner holds itself, whatever the log says. Each is an object
// whose value is the hash of its authority, which is a blob. It is safe for concurrent use.
type vetoes struct{ store store.Store }

func certificateVeto(id proof.CertID) string { return "veto/certificate/" + id.String() }
func keyVeto(key entry.Digest) string        { return fmt.Sprintf("veto/key/%x", key) }

func (v vetoes) has(ctx context.Context, name string) (bool, error) {
	digest, err := get(ctx, v.store, name)
	return digest != nil, err
}

// add keeps the first authority for each veto, so that replays cannot fill the disk.
func (v vetoes) add(ctx context.Context, name string, authority entry.Authority) error {
	if has, err := v.has(ctx, name); has || err != nil {
		return err
	}
	encoded, err := authority.Bytes()
	if err != nil {
		return err
	}
	digest := sha256.Sum256(encoded)
	if err := store.PutBlob(ctx, v.store, digest, bytes.NewReader(encoded)); err != nil {
		return err
	}
	return v.store.Put(ctx, name, digest[:])
}

// against returns the refusal of a certificate, or nil if there is no veto.
func (v vetoes) against(ctx context.Context, id proof.CertID, key entry.Digest) (*api.Verdict, error) {
	digest, err := get(ctx, v.store, keyVeto(key))
	if err != nil {
		return nil, err
	}
	if digest != nil {
		return &api.Verdict{Authority: digest, Refusal: &refusal.Error{Code: refusal.KeyBlocked, Message: "its key has reported its own compromise"}}, nil
	}

	digest, err = get(ctx, v.store, certificateVeto(id))
	if err != nil || digest == nil {
		return nil, err
	}
	return &api.Verdict{Authority: digest, Refusal: &refusal.Error{Code: refusal.Revoked, Message: "its key or its CA has revoked it"}}, nil
}
