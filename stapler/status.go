package stapler

import (
	"crypto/x509"
	"fmt"
	"time"

	"github.com/ctstaple/ctstaple/proof"
)

// A State is what a Stapler is doing for a certificate.
type State uint8

// The states.
const (
	Pending   State = iota // its first staple is on its way
	Stapled                // it has a valid staple from at least one log
	Unstapled              // it has none, so enforcing clients refuse it
	Revoked                // a log or a cosigner has proved it revoked
	Expired
	Excluded // by Config.Include
)

// String returns the state in lower case.
func (s State) String() string {
	if s > Excluded {
		return fmt.Sprintf("state %d", uint8(s))
	}
	return [...]string{"pending", "stapled", "unstapled", "revoked", "expired", "excluded"}[s]
}

// A Status describes one certificate.
type Status struct {
	Leaf    *x509.Certificate // nil if it cannot be parsed
	Names   []string
	ID      proof.CertID // zero until its issuer is known
	State   State
	Staples []Staple // one for each log, in the order of Config.Logs

	// Cosignatures has one for each committee, in the order of Config.Committees.
	Cosignatures []Cosignature

	// ReplaceErr is why a revoked certificate is still in service, and when it will be tried again.
	ReplaceErr error
}

// A Staple describes what one log has given for a certificate.
type Staple struct {
	Log            *proof.Log
	Signed, Expiry time.Time // zero if it has given none
	Err            error     // why the last attempt brought no new one
}

// A LogStatus describes how a log has been answering.
type LogStatus struct {
	Log      *proof.Log
	Err      error  // nil unless the log is down
	Failures uint64 // failed attempts so far
}

// A Cosignature describes what one committee has given for a certificate.
type Cosignature struct {
	Committee      *proof.Committee
	Signers        []*proof.Cosigner // of its last cosigned staple
	Signed, Expiry time.Time         // of that staple; zero if it has given none
	Err            error             // why the last attempt brought no new one
	Vetoes         []Veto            // there may be some although the other members are a quorum
}

// A Veto is one member's refusal to cosign a certificate. It proves nothing, so it never has the
// certificate replaced.
type Veto struct {
	Member *proof.Cosigner
	Code   string // such as "vetoed", "revoked" or "not_found"
	Reason string // in the member's words; printable
}

// A CommitteeStatus describes how a committee has been answering.
type CommitteeStatus struct {
	Committee *proof.Committee
	Err       error // nil unless too few members answer for a quorum
	Members   []MemberStatus
}

// A MemberStatus describes how one cosigner has been answering.
type MemberStatus struct {
	Member   *proof.Cosigner
	State    MemberState
	Err      error  // why its last request failed
	Failures uint64 // failed requests so far
	Vetoes   uint64 // so far; one that it repeats counts once
}

// A MemberState is how a cosigner dealt with its last request.
type MemberState string

// The states of a member.
const (
	MemberPending  MemberState = "pending" // no request to it has ended yet
	MemberOK       MemberState = "ok"      // it signed or vetoed each certificate
	MemberSlow     MemberState = "slow"
	MemberDown     MemberState = "down"
	MemberLying    MemberState = "lying"    // its signatures, or what it shows of a revocation, do not verify
	MemberRefusing MemberState = "refusing" // it signs nothing under the log's head
)

// An EventKind names a change.
type EventKind string

// The kinds of event.
const (
	EventStapled       EventKind = "stapled"        // a certificate that had no staple has one
	EventUnstapled     EventKind = "unstapled"      // a certificate is being served without one
	EventRevoked       EventKind = "revoked"        // a log or a cosigner has proved a certificate revoked
	EventReplaced      EventKind = "replaced"       // a revoked certificate's successor is being served
	EventReplaceFailed EventKind = "replace_failed" // a revoked certificate is still being served
	EventDropped       EventKind = "dropped"        // a revoked certificate is gone, and its name may not have another
	EventLogDown       EventKind = "log_down"
	EventLogUp         EventKind = "log_up"

	EventVetoed        EventKind = "vetoed"     // a member refuses to cosign a certificate
	EventUncosigned    EventKind = "uncosigned" // a certificate is being served without a committee's cosignature
	EventCosigned      EventKind = "cosigned"   // it has one again
	EventCommitteeDown EventKind = "committee_down"
	EventCommitteeUp   EventKind = "committee_up"
	EventMemberDown    EventKind = "member_down" // a member is slow, down, lying or refusing
	EventMemberUp      EventKind = "member_up"
)

// An Event is a change that an operator may want to act on.
type Event struct {
	Kind  EventKind
	Names []string   // of the certificate, if it is about one
	Log   *proof.Log // if it is about a log
	Err   error      // the cause, if it is about a failure

	Committee *proof.Committee // if it is about a committee, or one of its members
	Member    *proof.Cosigner  // if it is about a member
}
