// Package certproof checks the proofs of one certificate's status, whether they come from a log's
// answer, a staple or storage. Package proof checks each proof alone; this one says which of them
// a status needs, and in what order they are checked.
package certproof

import (
	"crypto/x509"
	"fmt"

	"github.com/ctstaple/ctstaple/proof"
)

// Offered is a certificate's proofs as they arrived, not yet checked.
type Offered struct {
	Presence []byte
	Currency []byte // read only if the certificate is current

	// Compact says that the proof of presence was left out on purpose, as a compact staple does.
	// The proof of currency then stands alone. Otherwise a missing proof of presence is an error.
	Compact bool
}

// Verified is what a certificate's proofs show.
type Verified struct {
	Status   proof.Status
	Index    uint64         // the entry that gave it this status; zero for a compact offer
	Currency proof.Currency // if it is Current
}

// Verify checks the proofs offered for leaf, whose ID is id, under head. The proof of presence
// comes first, since it is cheap and gives the status. A status of Current then needs a proof of
// currency. Any other status is a result and not an error. The head's age is left to the caller.
func Verify(head *proof.Head, leaf *x509.Certificate, id proof.CertID, offered Offered) (Verified, error) {
	verified := Verified{Status: proof.Current}
	if !offered.Compact {
		record, err := head.VerifyPresence(leaf, id, offered.Presence)
		if err != nil {
			return Verified{}, err
		}
		verified = Verified{Status: record.Status, Index: record.Index}
	}
	if verified.Status != proof.Current {
		return verified, nil
	}

	if len(offered.Currency) != len(verified.Currency) {
		return Verified{}, fmt.Errorf("%w: a proof of currency of %d bytes", proof.ErrMalformed, len(offered.Currency))
	}
	verified.Currency = proof.Currency(offered.Currency)
	if err := head.VerifyCurrency(id, verified.Currency); err != nil {
		return Verified{}, err
	}
	return verified, nil
}
