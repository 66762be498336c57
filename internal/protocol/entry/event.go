// Package entry defines a log's entries. Each records one [Event] in a certificate's life, such as
// its issuance or its revocation, and the state of the log after it. The package has their
// encodings, as hashed ([Leaf]), stored ([Record]) and promised ([SCT]), and the rule for which
// event may follow which ([Event.After]).
package entry

import (
	"fmt"

	"github.com/ctstaple/ctstaple/proof"
)

// An Event is what an entry says happened to its certificate.
type Event uint8

// The events.
const (
	Issued     Event = 1
	Revoked    Event = 2
	Expired    Event = 3
	Reencoded  Event = 4 // another encoding of a current ID, logged to give it an SCT of its own
	KeyBlocked Event = 5 // the certificate's key is refused from here on
)

func (e Event) String() string {
	if e < Issued || e > KeyBlocked {
		return fmt.Sprintf("event %d", uint8(e))
	}
	return [...]string{"issued", "revoked", "expired", "re-encoded", "key blocked"}[e-1]
}

// HasAuthority reports whether an entry with this event commits to an Authority.
func (e Event) HasAuthority() bool { return e == Revoked || e == KeyBlocked }

// After returns the status that e leaves a certificate in, or an error if e may not follow
// before. The search tree changes when the status does, and the accumulator holds exactly the
// current certificates.
func (e Event) After(before proof.Status) (proof.Status, error) {
	switch {
	case e == Issued && before == proof.Unknown, e == Reencoded && before == proof.Current:
		return proof.Current, nil
	case e == Revoked && (before == proof.Unknown || before == proof.Current):
		return proof.Revoked, nil
	case e == Expired && before == proof.Current:
		return proof.Expired, nil
	case e == KeyBlocked && (before == proof.Revoked || before == proof.Expired):
		return before, nil
	}
	return before, fmt.Errorf("%q cannot happen to a certificate that is %v", e, before)
}
