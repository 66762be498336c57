package evidence

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

// entries parses the leaves, of which there must be n, in rising order.
func (x *signedFile) entries(n int) ([]replay.Entry, error) {
	if len(x.Leaves) != n || n == 2 && x.Leaves[0].Index >= x.Leaves[1].Index {
		return nil, fmt.Errorf("the number of leaves must be %d, in rising order", n)
	}
	entries := make([]replay.Entry, n)
	for i, leaf := range x.Leaves {
		e, err := replay.Parse(leaf.Index, leaf.Leaf)
		if err != nil {
			return nil, &replay.Fault{Index: leaf.Index, Rule: replay.RuleState, Err: err}
		}
		entries[i] = e
	}
	return entries, nil
}

func (x *signedFile) badEntry() (string, error) {
	entries, err := x.entries(max(1, len(x.Leaves)))
	if fault, malformed := errors.AsType[*replay.Fault](err); malformed {
		return shown(fault)
	} else if err != nil {
		return "", err
	}

	e := entries[len(entries)-1]
	previous := replay.Origin()
	if len(entries) == 2 && entries[0].Index+1 == e.Index {
		previous = entries[0].Leaf
	} else if e.Index != 0 {
		return "", errors.New("it needs the entry before the one in dispute")
	}

	breach, err := x.transition(previous, e)
	if err != nil {
		return "", err
	} else if breach == nil {
		return "", errors.New("the entry follows from the one before")
	}
	return shown(&replay.Fault{Index: e.Index, Rule: replay.RuleState, Err: breach})
}

// transition returns how e fails to follow from previous, or what is wrong with the file's proofs.
func (x *signedFile) transition(previous *entry.Leaf, e replay.Entry) (breach, err error) {
	before, err := x.statusUnder(previous.SearchRoot, e)
	if err != nil {
		return nil, err
	}
	effect, breach := e.Follow(previous, before)
	if breach != nil {
		return breach, nil
	}

	if effect.Step != nil {
		key, err := accumulator.ParsePublicKey(x.log.AccumulatorKey())
		if err != nil {
			return nil, err
		}
		if n, _ := key.VerifySteps(previous.Accumulator, []accumulator.Step{*effect.Step}); n == 0 {
			return replay.ErrStep, nil
		}
	}

	root, err := x.updated(previous.SearchRoot, e, effect.Value)
	if err == nil && root != e.SearchRoot {
		return replay.ErrSearchRoot, nil
	}
	return nil, err
}

// statusUnder reads the status of e's certificate from the first proof of update.
func (x *signedFile) statusUnder(root searchtree.Hash, e replay.Entry) (proof.Status, error) {
	if len(x.Updates) == 0 {
		return 0, errors.New("it needs a proof of update")
	}
	old, _, err := searchtree.VerifyUpdate(root, e.Facts.Names[0].Key(e.ID), searchtree.Value{}, x.Updates[0])
	return proof.Status(old.Status), err
}

// updated returns the root once each key of e has value, if that is not nil.
func (x *signedFile) updated(root searchtree.Hash, e replay.Entry, value *searchtree.Value) (_ searchtree.Hash, err error) {
	if value == nil {
		return root, nil
	}
	keys := e.Keys()
	if len(x.Updates) != len(keys) {
		return root, fmt.Errorf("it needs a proof of update for each of %d names", len(keys))
	}
	for i, key := range keys {
		_, root, err = searchtree.VerifyUpdate(root, key, *value, x.Updates[i])
		if err != nil {
			return root, err
		}
	}
	return root, nil
}

func (x *signedFile) blockedKey() (string, error) {
	entries, err := x.entries(2)
	if err != nil {
		return "", err
	}
	first, second := entries[0], entries[1]
	if !bytes.Equal(first.Facts.SPKI, second.Facts.SPKI) {
		return "", errors.New("the two certificates have different keys")
	}
	if first.Event == entry.KeyBlocked && (second.Event == entry.Issued || second.Event == entry.Reencoded) {
		return fmt.Sprintf("entry %d admits a certificate whose key entry %d had blocked", second.Index, first.Index), nil
	}
	if second.Event != entry.KeyBlocked {
		return "", errors.New("no certificate is admitted after its key is blocked")
	}
	if status, err := x.statusUnder(second.SearchRoot, first); err != nil {
		return "", err
	} else if status != proof.Current {
		return "", errors.New("the certificate was not current when its key was blocked")
	}
	return fmt.Sprintf("entry %d blocks a key, but leaves current the certificate of entry %d, which has it", second.Index, first.Index), nil
}

func (x *signedFile) swappedCertificate() (string, error) {
	entries, err := x.entries(2)
	if err != nil {
		return "", err
	}

	// IDs computed with one and the same issuer differ exactly if the signed contents do.
	var contents [2][32]byte
	for i, e := range entries {
		der := e.Cert.DER
		if !e.Cert.Precert {
			der, _ = tbs.Of(der) // Parse has read it
		}
		contents[i], err = tbs.ID([32]byte{}, der)
		if err != nil {
			return "", err
		}
	}
	if entries[0].ID != entries[1].ID || contents[0] == contents[1] {
		return "", errors.New("the entries do not give one ID to two certificates")
	}
	return fmt.Sprintf("entries %d and %d give the ID %v to two different certificates", entries[0].Index, entries[1].Index, entries[0].ID), nil
}

// noAuthority repeats the replay's check on the file's blobs. The leaf commits to all of them by
// hash, the path to a CRL's signer included, so an accuser cannot put others in their place.
func (x *signedFile) noAuthority() (string, error) {
	entries, err := x.entries(1)
	if err != nil {
		return "", err
	}
	err = replay.NewAuthorities(x.blob).Check(context.Background(), entries[0])
	if errors.Is(err, replay.ErrNoAuthority) {
		return shown(&replay.Fault{Index: entries[0].Index, Rule: replay.RuleAuthority, Err: err})
	} else if err == nil {
		err = errors.New("the entry has all the authority that it needs")
	}
	return "", err
}

func (x *signedFile) blob(_ context.Context, digest entry.Digest) (io.ReadCloser, error) {
	for _, blob := range x.Blobs {
		if sha256.Sum256(blob) == digest {
			return io.NopCloser(bytes.NewReader(blob)), nil
		}
	}
	return nil, errors.New("it is not in the file")
}
