package ctlog

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"slices"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// A subject is the certificate that an entry is about, ready for the sequencer.
type subject struct {
	state.Cert
	logged  entry.Cert
	precert []byte
	issuers []entry.Digest
	chain   chain.Chain // nil if the issuers are known to be stored
}

func newSubject(id proof.CertID, logged entry.Cert, precert []byte, issuers []entry.Digest) (*subject, error) {
	facts, err := logged.Facts()
	if err != nil {
		return nil, err
	}
	submitted := logged.DER
	if logged.Precert {
		submitted = precert
	}
	return &subject{Cert: state.NewCert(id, submitted, facts, issuers), logged: logged, precert: precert, issuers: issuers}, nil
}

func subjectOfEntry(e storedEntry) (*subject, error) {
	return newSubject(e.leaf.ID, e.leaf.Cert, e.Precert, e.Issuers)
}

func subjectOfChain(c chain.Chain) (*subject, error) {
	if entry.IsPrecert(c[0]) && signsPrecertsOnly(c.Issuer()) {
		return nil, refusal.Errorf(refusal.BadChain, "Precertificate Signing Certificates are not supported; sign precertificates with the issuing CA's key")
	}
	var issuers []entry.Digest
	for _, issuer := range c[1:] {
		issuers = append(issuers, sha256.Sum256(issuer.Raw))
	}

	logged, err := entry.NewCert(c[0], c.Issuer())
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	id, err := logged.ID(c.Issuer())
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	var precert []byte
	if logged.Precert {
		precert = c[0].Raw
	}
	s, err := newSubject(id, logged, precert, issuers)
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}

	s.chain = c
	return s, nil
}

// signsPrecertsOnly recognises the special-purpose issuer of RFC 6962, section 3.1.
func signsPrecertsOnly(issuer *x509.Certificate) bool {
	return slices.ContainsFunc(issuer.UnknownExtKeyUsage, asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 4}.Equal)
}
