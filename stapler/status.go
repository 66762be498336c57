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
	Revoked                // a log has proved it revoked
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

// An EventKind names a change.
type EventKind string

// The kinds of event.
const (
	EventStapled       EventKind = "stapled"        // a certificate that had no staple has one
	EventUnstapled     EventKind = "unstapled"      // a certificate is being served without one
	EventRevoked       EventKind = "revoked"        // a log has proved a certificate revoked
	EventReplaced      EventKind = "replaced"       // a revoked certificate's successor is being served
	EventReplaceFailed EventKind = "replace_failed" // a revoked certificate is still being served
	EventDropped       EventKind = "dropped"        // a revoked certificate is gone, and its name may not have another
	EventLogDown       EventKind = "log_down"
	EventLogUp         EventKind = "log_up"
)

// An Event is a change that an operator may want to act on.
type Event struct {
	Kind  EventKind
	Names []string   // of the certificate, if it is about one
	Log   *proof.Log // if it is about a log
	Err   error      // the cause, if it is about a failure
}
