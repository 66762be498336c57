package proof

import (
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
)

// A Currency is a proof that a certificate is current: its membership witness.
type Currency [48]byte

// An Absence is a proof that a certificate is not current: its non-membership witness.
type Absence [80]byte

// VerifyCurrency checks that the certificate was current at the head's time.
func (h *Head) VerifyCurrency(id CertID, p Currency) error {
	return witnessError("currency", id, h.log.accumulator.VerifyMember(h.value, accumulator.ElementOf(id), p))
}

// VerifyAbsence checks that the certificate was not current at the head's time: it was revoked,
// had expired or had never been logged.
func (h *Head) VerifyAbsence(id CertID, p Absence) error {
	return witnessError("absence", id, h.log.accumulator.VerifyAbsent(h.value, accumulator.ElementOf(id), p))
}

func witnessError(kind string, id CertID, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, accumulator.ErrMalformed):
		return fmt.Errorf("%w of %s: %w", ErrMalformed, kind, err)
	}
	return fmt.Errorf("%w: it is not a proof of %s for certificate %v under this head", ErrWrongProof, kind, id)
}
