package cosigning

import (
	"errors"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// An Outcome is how a Round stands.
type Outcome struct {
	Certs   []CertOutcome   // in the order asked
	Members []MemberOutcome // in the committee's order
}

// A CertOutcome is what a committee says of one certificate. It has a Cosignature or an Err.
type CertOutcome struct {
	// Cosignature is the sum of a quorum's signatures, each of them checked.
	Cosignature *proof.Cosignature

	// Err wraps [proof.ErrNotCosigned], and says what stood in the way.
	Err error

	// Refusals may come with a Cosignature, if the other members are a quorum.
	Refusals []Refusal

	// Revoked is the first of them that is Shown. There is then no Cosignature, whoever signed.
	Revoked *Refusal
}

// A Refusal is one member's reason not to sign for one certificate. Nothing signs it, so unless it
// is Shown it is no ground to give up the certificate.
type Refusal struct {
	Member *proof.Cosigner
	Code   refusal.Code // one of a few, whatever the member sent
	Reason string       // printable
	Shown  *Revocation  // nil unless its authority has been checked against the caller's own chain
}

// A MemberOutcome is what one member has done in a round.
type MemberOutcome struct {
	Member          *proof.Cosigner
	Signed, Refused int // certificates

	// Pending means that it is still being waited for, which is no fault.
	Pending bool

	// Err is why it did not answer for every certificate, or did not show a revocation that it reported.
	Err error
}

// A State sums up a MemberOutcome in a word.
type State string

// The states.
const (
	Answered State = "ok" // for every certificate, with a signature or a refusal
	Pending  State = "pending"
	Slow     State = "slow"
	Down     State = "down"
	Lying    State = "lying"
	Refusing State = "refusing" // it signs nothing under the head, and Err says why
)

// State returns the member's state.
func (m MemberOutcome) State() State {
	switch {
	case m.Pending:
		return Pending
	case m.Err == nil:
		return Answered
	case errors.Is(m.Err, ErrLying):
		return Lying
	case errors.Is(m.Err, ErrSlow):
		return Slow
	case errors.Is(m.Err, ErrDown):
		return Down
	}
	return Refusing
}
