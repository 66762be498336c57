package verifier

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"
)

// An enforcer takes a peer through the steps that every hook shares: the checker verifies its
// staples, the judge rules on them, and the outcome goes to the auditor or to Config.Report.
type enforcer struct {
	chains     chainBuilder
	checker    *checker
	judge      *judge
	resumption *resumption
	auditor    *auditor // nil unless the user opted in
	report     func(Failure)
	reportOnly bool
	now        func() time.Time
}

// enforce returns the error to refuse a handshake with, if any.
func (e *enforcer) enforce(host string, cs *tls.ConnectionState) error {
	p, shown := e.check(cs)
	r := e.judge.decide(context.Background(), p, evidence{shown: shown})
	return refusal(cs.PeerCertificates, e.conclude(host, p, r))
}

// enforceChain is enforce for a hook that is given only the certificates.
func (e *enforcer) enforceChain(rawCerts [][]byte, chains [][]*x509.Certificate) error {
	p := e.chains.complete(peerOfChain(rawCerts, chains), rawCerts)
	r := e.judge.decide(context.Background(), p, evidence{shown: e.checker.check(p)})
	if errors.Is(r.err, ErrNoStaple) {
		r.err = fmt.Errorf("%w; VerifyPeerCertificate sees only the X.509 carrier", r.err)
	}
	err := e.conclude("", p, r)
	if err == nil {
		return nil
	}
	sent, _ := parseCertificates(rawCerts) // only for the caller's information
	return refusal(sent, err)
}

// verdict judges a connection, and neither audits nor reports it.
func (e *enforcer) verdict(cs *tls.ConnectionState) (Verdict, error) {
	p, shown := e.check(cs)
	r := e.judge.decide(context.Background(), p, evidence{shown: shown, open: cs.HandshakeComplete})
	return Verdict{ID: shown.id, ValidUntil: r.until, Staples: e.judge.policy.describe(r.evidence, e.now())}, r.err
}

// check returns a connection's peer, and the proofs that it showed.
func (e *enforcer) check(cs *tls.ConnectionState) (peer, *peerProofs) {
	p := e.chains.completeParsed(peerOfConnection(cs), cs.PeerCertificates)
	shown := e.checker.check(p)
	if cs.DidResume && cs.Version < tls.VersionTLS13 {
		shown = e.resumption.proofsForTLS12(p, shown, e.now())
	}
	return p, shown
}

// conclude acts on a ruling: it audits an accepted peer and reports a refused one. It returns the
// error to refuse the peer with.
func (e *enforcer) conclude(host string, p peer, r ruling) error {
	if r.err != nil {
		return e.refuse(host, p, r.err)
	}
	e.auditor.add(p, r.shown)
	e.auditor.add(p, r.fetched)
	return nil
}

// refuse reports a peer. It returns reason, or nil in report-only mode.
func (e *enforcer) refuse(host string, p peer, reason error) error {
	e.report(Failure{Host: host, Certificate: p.leaf, Err: reason})
	if e.reportOnly {
		return nil
	}
	return reason
}
