// Package replay checks a log's entries with no secret, by doing again what the log did. A monitor
// feeds a Replayer with entries that it has fetched; VerifyStore feeds one from a log's own store.
//
// It shares the formats and the search tree with the log but none of the log's bookkeeping, so
// that a bug there shows here.
package replay

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

// A Rule is a group of the things that must hold of an entry.
type Rule int

// The rules. After a breach of RuleState or RuleBlockedKey the replay cannot go on.
const (
	RuleState      Rule = iota + 1 // the leaf is well-formed, and follows from the one before
	RuleBlockedKey                 // no certificate with a blocked key is current
	RuleChain                      // the chain is of the leaf's certificate and ID
	RuleAuthority                  // someone with the right to do so asked for the revocation
)

// A Fault is an entry that breaks a rule.
type Fault struct {
	Index uint64
	Rule  Rule
	Other uint64 // for RuleBlockedKey, the entry that this one conflicts with
	Err   error
}

func (f *Fault) Error() string { return fmt.Sprintf("entry %d: %v", f.Index, f.Err) }
func (f *Fault) Unwrap() error { return f.Err }

func stateFault(index uint64, err error) *Fault {
	return &Fault{Index: index, Rule: RuleState, Err: err}
}

// An Entry is a leaf that has passed the checks that need no other entry.
type Entry struct {
	*entry.Leaf
	Facts *tbs.Facts
}

// Parse reads the leaf at index.
func Parse(index uint64, b []byte) (Entry, error) {
	leaf, err := entry.ParseLeaf(b)
	if err != nil {
		return Entry{}, err
	}
	if leaf.Index != index {
		return Entry{}, fmt.Errorf("it calls itself entry %d", leaf.Index)
	}
	facts, err := leaf.Cert.Facts()
	if err != nil {
		return Entry{}, err
	}

	e := Entry{Leaf: leaf, Facts: facts}
	if err := e.checkDate(); err != nil {
		return Entry{}, err
	}
	if leaf.Cert.Precert {
		if id, err := tbs.ID(leaf.Cert.IssuerKeyHash, leaf.Cert.DER); err != nil || id != leaf.ID {
			return Entry{}, errors.New("its ID is not that of its precertificate")
		}
	}
	return e, nil
}

func (e Entry) checkDate() error {
	past := e.Time.After(e.Facts.NotAfter)
	if e.Event == entry.Expired && !past || (e.Event == entry.Issued || e.Event == entry.Reencoded) && past {
		return fmt.Errorf("it says %q at %s of a certificate that is valid until %s",
			e.Event, e.Time.Format(time.RFC3339), e.Facts.NotAfter.UTC().Format(time.RFC3339))
	}
	return nil
}

// Keys returns the certificate's keys in the search tree.
func (e Entry) Keys() [][]byte {
	keys := make([][]byte, len(e.Facts.Names))
	for i, name := range e.Facts.Names {
		keys[i] = name.Key(e.ID)
	}
	return keys
}

// KeyHash returns the hash of the certificate's SubjectPublicKeyInfo.
func (e Entry) KeyHash() entry.Digest { return sha256.Sum256(e.Facts.SPKI) }

// Origin returns a leaf that stands before the first: it holds the state of an empty log.
func Origin() *entry.Leaf {
	return &entry.Leaf{Accumulator: accumulator.Empty(), SearchRoot: searchtree.EmptyRoot()}
}

// An Effect is what an entry must do to the search tree and the accumulator.
type Effect struct {
	Status proof.Status
	Value  *searchtree.Value // for each of the entry's keys; nil if the tree stays as it is
	Step   *accumulator.Step // nil if the accumulator stays as it is
}

// Follow returns the effect of e, given the leaf before it and its certificate's status then.
// The caller checks the search root and the step.
func (e Entry) Follow(previous *entry.Leaf, before proof.Status) (Effect, error) {
	if e.Time.Before(previous.Time) {
		return Effect{}, errors.New("it is dated before the entry that it follows")
	}
	after, err := e.Event.After(before)
	if err != nil {
		return Effect{}, err
	}

	effect := Effect{Status: after}
	if after != before {
		effect.Value = &searchtree.Value{Status: uint8(after), Index: e.Index}
	}
	if (after == proof.Current) != (before == proof.Current) {
		effect.Step = &accumulator.Step{Element: accumulator.ElementOf(e.ID), Remove: before == proof.Current, After: e.Accumulator}
	} else if e.Accumulator != previous.Accumulator {
		return Effect{}, errors.New("it changes the accumulator, though no certificate became or ceased to be current")
	}
	return effect, nil
}

// The two ways in which the state that an entry records can be wrong.
var (
	ErrStep       = errors.New("its accumulator value is not the one before with just this certificate added or removed")
	ErrSearchRoot = errors.New("its search root is not that of the tree before with just this certificate updated")
)
