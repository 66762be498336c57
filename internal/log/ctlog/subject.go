package ctlog

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/proof"
)

// A subject is the certificate that an entry is about, with all that can be worked out before
// its turn comes.
type subject struct {
	cert    entry.Cert
	precert []byte
	issuers []entry.Digest
	chain   chain.Chain // nil if the issuers are known to be stored

	id       proof.CertID
	element  accumulator.Element
	keys     [][]byte // in the search tree
	key      entry.Digest
	serial   SerialKey
	family   FamilyKey
	notAfter time.Time
}

func (s *subject) derive() error {
	facts, err := s.cert.Facts()
	if err != nil {
		return err
	}
	s.element = accumulator.ElementOf(s.id)
	s.keys = make([][]byte, len(facts.Names))
	for i, name := range facts.Names {
		s.keys[i] = name.Key(s.id)
	}
	s.key = sha256.Sum256(facts.SPKI)
	s.serial = newSerialKey(facts.Serial)
	s.family = newFamilyKey(s.issuers, facts.Scope)
	s.notAfter = facts.NotAfter
	return nil
}

func subjectOfChain(c chain.Chain) (*subject, error) {
	s := &subject{chain: c}
	if entry.IsPrecert(c[0]) {
		if signsPrecertsOnly(c.Issuer()) {
			return nil, refusal.Errorf(refusal.BadChain, "Precertificate Signing Certificates are not supported; sign precertificates with the issuing CA's key")
		}
		s.precert = c[0].Raw
	}
	for _, issuer := range c[1:] {
		s.issuers = append(s.issuers, sha256.Sum256(issuer.Raw))
	}
	var err error
	if s.cert, err = entry.NewCert(c[0], c.Issuer()); err == nil {
		s.id, err = s.cert.ID(c.Issuer())
	}
	if err == nil {
		err = s.derive()
	}
	if err != nil {
		return nil, refusal.Errorf(refusal.Malformed, "%v", err)
	}
	return s, nil
}

// signsPrecertsOnly recognises the special-purpose issuer of RFC 6962, section 3.1.
func signsPrecertsOnly(issuer *x509.Certificate) bool {
	return slices.ContainsFunc(issuer.UnknownExtKeyUsage, asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 4}.Equal)
}

func subjectOfEntry(e stored) (*subject, error) {
	s := &subject{cert: e.leaf.Cert, precert: e.Precert, issuers: e.Issuers, id: e.leaf.ID}
	return s, s.derive()
}

// subjectInSlot reads back a logged certificate as it was first admitted. It is for the sequencer.
func (l *Log) subjectInSlot(ctx context.Context, slot int) (*subject, error) {
	history := l.published.history(slot)
	entries, err := l.stored(ctx, history[len(history)-1], 1)
	if err != nil {
		return nil, err
	}
	if entries[0].leaf.ID != l.published.rows.At(slot).id {
		return nil, l.halt(errors.New("the index of entries by certificate is damaged"))
	}
	return subjectOfEntry(entries[0])
}
