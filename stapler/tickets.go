package stapler

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/tlshook"
	"github.com/ctstaple/ctstaple/x509ext"
)

// stampPrefix marks our entry in tls.SessionState.Extra. The deadline, in Unix milliseconds, and
// the leaf's fingerprint follow.
const stampPrefix = "ctstaple1"

// GuardTickets keeps a server from resuming a session once the staple that its client saw has
// expired, or is older than a positive maxAge, or the certificate is known to be revoked. The client
// then makes a full handshake. This protects clients that set only VerifyPeerCertificate, which
// crypto/tls skips on resumption.
//
// It sets config.GetConfigForClient, keeping the callbacks that are there, so call it before config
// is in use. Nothing but the tickets changes, also in clones of config and in what other helpers
// make of it. But a change to a clone is lost if its GetConfigForClient is then wrapped, as gRPC and
// quic-go do, so make changes on config itself. Each handshake with a client that asks for staples
// costs a copy of config.
func (s *Stapler) GuardTickets(config *tls.Config, maxAge time.Duration) {
	tlshook.AddEdit(config, func(hello *tls.ClientHelloInfo) func(*tls.Config) {
		if !asksForStaples(hello) {
			return nil
		}
		g := &guard{rules: s.tickets, maxAge: maxAge}
		return g.install
	})
}

// A guard serves one connection. The ticket callbacks are not told which certificate was sent or
// which session was resumed, so it remembers that for them.
type guard struct {
	rules  *ticketRules
	maxAge time.Duration
	seal   func(tls.ConnectionState, *tls.SessionState) ([]byte, error)
	open   func([]byte, tls.ConnectionState) (*tls.SessionState, error)

	sent    *tls.Certificate
	resumed []byte // the stamp of the ticket that was accepted
}

// install puts the guard around the callbacks of the connection's own configuration.
func (g *guard) install(config *tls.Config) {
	g.seal = config.WrapSession
	g.open = config.UnwrapSession
	config.WrapSession = g.wrap
	config.UnwrapSession = g.unwrap
	if get := config.GetCertificate; get != nil {
		config.GetCertificate = func(hello *tls.ClientHelloInfo) (_ *tls.Certificate, err error) {
			g.sent, err = get(hello)
			return g.sent, err
		}
	}
}

func (g *guard) wrap(cs tls.ConnectionState, session *tls.SessionState) ([]byte, error) {
	// A ticket issued on resumption keeps the old deadline: the client has seen no new staple.
	if cs.DidResume {
		session.Extra = append(session.Extra, g.resumed)
	} else if stamp := g.rules.stamp(g.sent, g.maxAge); stamp != nil {
		session.Extra = append(session.Extra, stamp)
	}
	return g.seal(cs, session)
}

func (g *guard) unwrap(ticket []byte, cs tls.ConnectionState) (*tls.SessionState, error) {
	session, err := g.open(ticket, cs)
	if err != nil || session == nil {
		return nil, err
	}
	i := slices.IndexFunc(session.Extra, g.rules.accepts)
	if i < 0 {
		return nil, nil
	}
	g.resumed = session.Extra[i]
	return session, nil
}

// ticketRules decides for how long a session may be resumed. It writes that in a stamp, which the
// session's ticket carries.
type ticketRules struct {
	cfg     *Config
	revoked *revocations
}

// stamp returns the stamp for a session in which sent was sent, or nil if it had no valid staple.
func (r *ticketRules) stamp(sent *tls.Certificate, maxAge time.Duration) []byte {
	deadline := r.deadline(sent, maxAge)
	if deadline.IsZero() {
		return nil
	}
	leaf := sha256.Sum256(sent.Certificate[0])
	stamp := binary.BigEndian.AppendUint64([]byte(stampPrefix), uint64(deadline.UnixMilli()))
	return append(stamp, leaf[:]...)
}

func (r *ticketRules) accepts(stamp []byte) bool {
	rest, ok := bytes.CutPrefix(stamp, []byte(stampPrefix))
	if !ok || len(rest) != 8+sha256.Size {
		return false
	}
	deadline := int64(binary.BigEndian.Uint64(rest))
	return !r.revoked.has(fingerprint(rest[8:])) && r.cfg.Now().UnixMilli() < deadline
}

// deadline returns when the first of the valid staples that were sent runs out, or zero for none.
func (r *ticketRules) deadline(sent *tls.Certificate, maxAge time.Duration) (first time.Time) {
	if sent == nil || len(sent.Certificate) == 0 {
		return first
	}
	staples, _ := x509ext.FromCertificate(sent.Certificate[len(sent.Certificate)-1]) // none on an error
	for _, sct := range sent.SignedCertificateTimestamps {
		if staple, ok := x509ext.FromSCT(sct); ok {
			staples = append(staples, staple)
		}
	}

	now := r.cfg.Now()
	for _, encoded := range staples {
		if expiry := r.expiry(encoded, maxAge); expiry.After(now) && (first.IsZero() || expiry.Before(first)) {
			first = expiry
		}
	}
	return first
}

// expiry returns when a staple runs out, or zero if it is not from one of the logs.
func (r *ticketRules) expiry(encoded []byte, maxAge time.Duration) time.Time {
	staple, err := x509ext.Parse(encoded)
	if err != nil {
		return time.Time{}
	}
	for _, log := range r.cfg.Logs {
		if log.ID().Hint() != staple.Head.Log {
			continue
		}
		if maxAge > 0 {
			return staple.Head.Time.Add(min(maxAge, log.ValidFor()))
		}
		return staple.Head.Time.Add(log.ValidFor())
	}
	return time.Time{}
}
