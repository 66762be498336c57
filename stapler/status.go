package stapler

import (
	"bytes"
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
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

// Certificates describes each certificate, in order of name and then of expiry.
func (s *Stapler) Certificates() []Status {
	var all []Status
	for c := range s.all() {
		s.update(c)
		all = append(all, s.status(c))
	}
	slices.SortFunc(all, func(a, b Status) int {
		if byName := slices.Compare(a.Names, b.Names); byName != 0 || a.Leaf == nil {
			return byName
		}
		return cmp.Or(a.Leaf.NotAfter.Compare(b.Leaf.NotAfter), bytes.Compare(a.ID[:], b.ID[:]))
	})
	return all
}

func (s *Stapler) status(c *cert) Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	status := Status{Names: c.names(), ID: c.id, State: c.state}
	if c.unusable == nil {
		status.Leaf = c.leaf()
	}
	_, final := c.finalState(s.cfg.Now())
	for i, src := range s.sources {
		staple, sl := Staple{Log: src.log, Err: c.unusable}, c.slots[i]
		if !final {
			staple.Err = cmp.Or(sl.refusal, src.failure())
		}
		if !final && sl.proofs != nil && sl.proofs.Status == proof.Current {
			staple.Signed, staple.Expiry = sl.proofs.Head.Time(), sl.proofs.Head.Expiry(0)
		}
		status.Staples = append(status.Staples, staple)
	}
	return status
}

// Logs describes each log, in the order of Config.Logs.
func (s *Stapler) Logs() []LogStatus {
	all := make([]LogStatus, len(s.sources))
	for i, src := range s.sources {
		h := src.condition()
		all[i] = LogStatus{src.log, h.err, h.failures}
	}
	return all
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

func (s *Stapler) emit(e Event) {
	if s.cfg.OnEvent != nil {
		s.cfg.OnEvent(e)
	}
}

// announce tells the operator of a change of state.
func (s *Stapler) announce(c *cert, before, after State) {
	logger, names := s.cfg.Logger, c.names()
	switch after {
	case Stapled:
		if before == Pending {
			logger.Debug("the certificate is stapled", "names", names)
		} else {
			logger.Info("the certificate is stapled", "names", names)
		}
		s.emit(Event{Kind: EventStapled, Names: names})
	case Unstapled:
		var causes []error
		for _, staple := range s.status(c).Staples {
			causes = append(causes, staple.Err)
		}
		err := cmp.Or(errors.Join(causes...), errors.New("its last staple has expired"))
		logger.Error("serving the certificate without a staple; enforcing clients will refuse it", "names", names, "error", err)
		s.emit(Event{Kind: EventUnstapled, Names: names, Err: err})
	case Revoked:
		logger.Error("the certificate has been revoked, and is no longer stapled", "names", names)
		s.emit(Event{Kind: EventRevoked, Names: names})
	}
}
