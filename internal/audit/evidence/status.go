package evidence

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

// Record returns what Listing proves key to have under head. Its status is zero if key is absent.
func (f File) Record(head *proof.Head, key []byte) (searchtree.Value, error) {
	items, _, err := searchtree.VerifyListing(head.Signed().SearchRoot, searchtree.Range{Prefix: key}, f.Listing)
	if err != nil || len(items) == 0 {
		return searchtree.Value{}, err
	}
	return items[0].Value, nil
}

// EndedSince reports whether a record shows a certificate to have been revoked or to have expired
// after the log had size entries. Only then does the record leave its status at that size open.
func EndedSince(record searchtree.Value, size uint64) bool {
	status := proof.Status(record.Status)
	return status != proof.Unknown && status != proof.Current && record.Index >= size
}

func (x *signedFile) hiddenCertificate() (string, error) {
	entries, err := x.entries(1)
	if err != nil {
		return "", err
	}
	e := entries[0]
	if x.Name < 0 || x.Name >= len(e.Facts.Names) {
		return "", errors.New("the certificate has no such name")
	}
	name := e.Facts.Names[x.Name]
	record, err := x.Record(x.head, name.Key(e.ID))
	if err != nil {
		return "", err
	}
	changesStatus := e.Event != entry.Reencoded && e.Event != entry.KeyBlocked
	if record.Status != 0 && (record.Index >= e.Index || !changesStatus) {
		return "", errors.New("the search tree takes account of the entry")
	}
	return fmt.Sprintf("the search tree of size %d hides entry %d (%v) from a lookup of %v", x.head.Size(), e.Index, e.Event, name), nil
}

// ID returns the ID of the certificate that Witness is for. It is worked out, not stated, so that
// a true ID cannot be looked up under a name that the certificate does not have.
func (f File) ID() (proof.CertID, error) {
	if len(f.IssuerKeyHash) != sha256.Size {
		return proof.CertID{}, errors.New("it needs the hash of the issuer's key")
	}
	return tbs.ID([32]byte(f.IssuerKeyHash), f.TBS)
}

// CheckWitness checks that Witness is the proof that Kind is about, under head.
func (f File) CheckWitness(head *proof.Head) (proof.CertID, error) {
	id, err := f.ID()
	switch {
	case err != nil:
		return id, err
	case f.Kind == ForgedCurrency && len(f.Witness) == len(proof.Currency{}):
		return id, head.VerifyCurrency(id, proof.Currency(f.Witness))
	case f.Kind == ForgedAbsence && len(f.Witness) == len(proof.Absence{}):
		return id, head.VerifyAbsence(id, proof.Absence(f.Witness))
	}
	return id, fmt.Errorf("%w: a witness of %d bytes", proof.ErrMalformed, len(f.Witness))
}

func (x *signedFile) forgedCurrency() (string, error) {
	return x.forged(false, "the log gave a proof of currency at size %d for certificate %v, which was not current then")
}

func (x *signedFile) forgedAbsence() (string, error) {
	return x.forged(true, "the log gave a proof of absence at size %d for certificate %v, which was current then")
}

// forged checks a witness against the certificate's status. The witness needs no signature, since
// only the holder of the trapdoor can make a false one.
func (x *signedFile) forged(lieIfCurrent bool, finding string) (string, error) {
	id, err := x.CheckWitness(x.other)
	if err != nil {
		return "", err
	}
	if current, err := x.wasCurrent(id, x.other.Size()); err != nil {
		return "", err
	} else if current != lieIfCurrent {
		return "", errors.New("the witness tells the truth")
	}
	return fmt.Sprintf(finding, x.other.Size(), id), nil
}

// wasCurrent reports whether a certificate was current when the log had size entries. The head
// may be a later one and need not be shown to extend the witness's: an honest log's always does.
func (x *signedFile) wasCurrent(id proof.CertID, size uint64) (bool, error) {
	facts, _ := tbs.Parse(x.TBS)
	if facts == nil {
		return false, nil // no entry can hold it
	}
	if x.head.Size() < size {
		return false, errors.New("the listing is older than the witness")
	}
	record, err := x.Record(x.head, facts.Names[0].Key(id))
	if err != nil {
		return false, err
	}
	if !EndedSince(record, size) {
		return proof.Status(record.Status) == proof.Current && record.Index < size, nil
	}

	// The certificate ended later, so the leaves must show either its issuance, or that its end left
	// the accumulator unchanged, which means that it never was current.
	entries, err := x.entries(len(x.Leaves))
	switch {
	case err != nil:
		return false, err
	case len(entries) == 1 && entries[0].ID == id && entries[0].Event == entry.Issued:
		return entries[0].Index < size, nil
	case len(entries) == 2 && entries[0].Index+1 == record.Index && entries[1].Index == record.Index &&
		entries[0].Accumulator == entries[1].Accumulator:
		return false, nil
	}
	return false, errors.New("the certificate ended after the witness, and the leaves do not show when it was issued")
}
