package verifier

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"time"
)

// An enforcer takes a peer through the steps that every hook shares: the checker verifies its
// staples, the policy judges them, and the outcome goes to the auditor or to Config.Report.
type enforcer struct {
	chains     chainBuilder
	checker    *checker
	policy     *policy
	resumption *resumption
	auditor    *auditor // nil unless the user opted in
	report     func(Failure)
	reportOnly bool
	now        func() time.Time
}

// enforce returns the error to refuse a handshake with, if any.
func (e *enforcer) enforce(host string, cs *tls.ConnectionState) error {
	now := e.now()
	p, proofs := e.checkAt(cs, now)
	_, err := e.policy.judge(proofs, now)
	return refusal(cs.PeerCertificates, e.conclude(host, p, proofs, err))
}

// enforceChain is enforce for a hook that is given only the certificates.
func (e *enforcer) enforceChain(rawCerts [][]byte, chains [][]*x509.Certificate) error {
	p := e.chains.complete(peerOfChain(rawCerts, chains), rawCerts)
	proofs := e.checker.check(p)
	err := e.judge(proofs)
	if errors.Is(err, ErrNoStaple) {
		err = fmt.Errorf("%w; VerifyPeerCertificate sees only the X.509 carrier", err)
	}
	err = e.conclude("", p, proofs, err)
	if err == nil {
		return nil
	}
	sent, _ := parseCertificates(rawCerts) // only for the caller's information
	return refusal(sent, err)
}

// verdict judges a connection, and neither audits nor reports it.
func (e *enforcer) verdict(cs *tls.ConnectionState) (Verdict, error) {
	now := e.now()
	_, proofs := e.checkAt(cs, now)
	until, err := e.policy.judge(proofs, now)
	return Verdict{ID: proofs.id, ValidUntil: until, Staples: e.policy.describe(proofs, now)}, err
}

// check returns a connection's peer, and the proofs to judge it by for as long as it is open.
func (e *enforcer) check(cs *tls.ConnectionState) (peer, *peerProofs) {
	return e.checkAt(cs, e.now())
}

func (e *enforcer) checkAt(cs *tls.ConnectionState, now time.Time) (peer, *peerProofs) {
	p := e.chains.completeParsed(peerOfConnection(cs), cs.PeerCertificates)
	proofs := e.checker.check(p)
	if cs.DidResume && cs.Version < tls.VersionTLS13 {
		proofs = e.resumption.proofsForTLS12(p, proofs, now)
	}
	return p, proofs
}

// judge returns why the proofs are not enough at this moment, or nil.
func (e *enforcer) judge(proofs *peerProofs) error {
	_, err := e.policy.judge(proofs, e.now())
	return err
}

// conclude acts on err, the policy's answer: it audits an accepted peer and reports a refused one.
// It returns the error to refuse the peer with, which in report-only mode is always nil.
func (e *enforcer) conclude(host string, p peer, proofs *peerProofs, err error) error {
	if err == nil {
		e.auditor.add(p, proofs)
		return nil
	}
	e.report(Failure{Host: host, Certificate: p.leaf, Err: err})
	if e.reportOnly {
		return nil
	}
	return err
}
