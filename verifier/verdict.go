package verifier

import (
	"crypto/tls"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A Verdict is the detail of a decision on one connection.
type Verdict struct {
	// ID is the peer's certificate. It is zero if there are no staples.
	ID proof.CertID

	// ValidUntil is the last moment at which enough of the staples are fresh. It is zero after
	// a refusal.
	ValidUntil time.Time

	// Staples are all that the peer sent, good or not.
	Staples []Staple
}

// A Staple is what was found out about one staple.
type Staple struct {
	Carrier      x509ext.Carrier
	Size         int         // in bytes, without the carrier
	PresenceSize int         // the part of Size that is the proof of presence; zero if compact
	Log          *proof.Log  // nil if it is not a trusted log's
	Head         *proof.Head // nil unless Log signed it
	ValidUntil   time.Time   // when Head passes the maximum age
	Err          error       // nil if the staple counts
}

// Check judges a connection's proofs as of now. The error is the reason that the hooks would
// refuse it for, and the Verdict is filled in as far as possible either way. Check does not apply Hosts
// or ReportOnly, and does not call Report.
//
// A connection outlives its proof. Whoever holds one for long should replace it by
// [Verdict.ValidUntil], or call Check before each use, which also notices revocations.
func (v *Verifier) Check(cs tls.ConnectionState) (Verdict, error) {
	return v.enforcer.verdict(&cs)
}
