package verifier

import (
	"crypto/tls"
	"time"

	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A Verdict is the detail of a decision on one connection.
type Verdict struct {
	// ID is the peer's certificate. Without Config.Fetch, it is zero if there are no staples.
	ID proof.CertID

	// ValidUntil is the last moment at which what is known now shows the peer to be current. It is
	// zero after a refusal.
	ValidUntil time.Time

	// Staples are all that the peer sent, good or not, and then the logs' answers if they were needed.
	Staples []Staple
}

// A Staple is what was found out about one staple.
type Staple struct {
	Fetched      bool // it is a log's answer to Config.Fetch, and has no carrier
	Carrier      x509ext.Carrier
	Size         int         // in bytes, without the carrier
	PresenceSize int         // the part of Size that is the proof of presence; zero if compact
	Log          *proof.Log  // nil if it is not a trusted log's
	Head         *proof.Head // nil unless Log signed it
	ValidUntil   time.Time   // when Head passes the maximum age
	Err          error       // nil if the staple counts

	// Committee is the one whose quorum vouches, with Cosignature; Committee.Signers names the members.
	// It is nil if none does, or if Log has no committee in Config.Committees.
	Committee   *proof.Committee
	Cosignature proof.Cosignature
}

// Check judges a connection's proofs as of now. The error is the reason for a refusal, and the
// Verdict is filled in as far as possible either way. Check does not apply Hosts or ReportOnly, and
// does not call Report. With Config.Fetch it may wait for the logs.
//
// Once the handshake is complete, the logs' feeds prolong its staples, as for [Verifier.Watch].
// With neither Fetch nor a feed that may prolong it, a healthy peer fails with [ErrTooOld] when its
// connection outlives the staple. That calls for a new connection, by [Verdict.ValidUntil].
func (v *Verifier) Check(cs tls.ConnectionState) (Verdict, error) {
	return v.enforcer.verdict(&cs)
}
