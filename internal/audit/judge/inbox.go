package judge

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"slices"
	"sync"
	"time"

	"golang.org/x/crypto/cryptobyte"
	cbasn1 "golang.org/x/crypto/cryptobyte/asn1"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/audit/state"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	// maxGossipBytes bounds the gossip that waits for a poll, and again what a poll leaves over.
	maxGossipBytes    = 8 << 20
	statementOverhead = 512
)

// ErrFull means that an Inbox has no room until the next poll.
var ErrFull = errors.New("the monitor has too much gossip waiting")

// An Inbox keeps gossip until it is judged. It takes only what the log has really made, and each
// statement once. Its methods are safe for concurrent use, take certificates in DER, and return
// [proof.ErrUnknownLog] for what is about another log.
type Inbox struct {
	log *proof.Log
	now func() time.Time

	mu         sync.Mutex // guards the fields below; signatures are checked without it
	statements []state.Statement
	seen       map[entry.Digest]bool
	size       int
}

// AddHead takes a signed head.
func (in *Inbox) AddHead(head []byte) error {
	if _, err := replay.VerifyHead(in.log, head); err != nil {
		return err
	}
	return in.put(evidence.File{Other: head})
}

// AddStaple takes a staple's proof of currency, and the SCTs embedded in its certificate.
func (in *Inbox) AddStaple(seen api.SeenStaple) error {
	staple, err := x509ext.Parse(seen.Staple)
	if err != nil {
		return err
	}
	certs, err := chain.Parse([][]byte{seen.Certificate, seen.Issuer})
	if err != nil {
		return err
	}

	for _, sct := range embeddedSCTs(certs[0]) {
		// A bad SCT is the CA's doing, and no reason to refuse the staple.
		if err := in.addSCT(sct, certs); errors.Is(err, ErrFull) {
			return err
		}
	}
	return in.addWitness(evidence.File{Kind: evidence.ForgedCurrency, Other: staple.Head.Bytes(), Witness: staple.Currency[:]}, certs)
}

// AddAbsence takes a proof of absence for a certificate.
func (in *Inbox) AddAbsence(absence api.Absence, certificate, issuer []byte) error {
	certs, err := chain.Parse([][]byte{certificate, issuer})
	if err != nil {
		return err
	}
	return in.addWitness(evidence.File{Kind: evidence.ForgedAbsence, Other: absence.Head, Witness: absence.Absence}, certs)
}

// AddSCT takes an SCT, as TLS carries it, for a certificate or its precertificate.
func (in *Inbox) AddSCT(sct, certificate, issuer []byte) error {
	certs, err := chain.Parse([][]byte{certificate, issuer})
	if err != nil {
		return err
	}
	return in.addSCT(sct, certs)
}

// addWitness takes a witness for the first of certs, which the second issued.
func (in *Inbox) addWitness(f evidence.File, certs chain.Chain) error {
	head, err := replay.VerifyHead(in.log, f.Other)
	if err != nil {
		return err
	}

	issuerKeyHash := sha256.Sum256(certs[1].RawSubjectPublicKeyInfo)
	f.IssuerKeyHash = issuerKeyHash[:]
	f.TBS = certs[0].RawTBSCertificate
	if _, err := f.CheckWitness(head); err != nil {
		return err
	}
	return in.put(f)
}

func (in *Inbox) addSCT(encoded []byte, certs chain.Chain) error {
	sct, err := entry.ParseSCT(encoded)
	if err != nil {
		return err
	}
	if proof.LogID(sct.LogID) != in.log.ID() {
		return proof.ErrUnknownLog
	}

	promised, err := sct.Verify(in.log, entry.Cert{DER: certs[0].Raw})
	if err != nil {
		// The SCT is not for the certificate itself, so try its precertificate.
		precert := entry.Cert{Precert: true, IssuerKeyHash: sha256.Sum256(certs[1].RawSubjectPublicKeyInfo)}
		precert.DER, err = tbs.Strip(certs[0].RawTBSCertificate)
		if err != nil {
			return err
		}
		promised, err = sct.Verify(in.log, precert)
		if err != nil {
			return err
		}
	}

	// A signed SCT may still have a time that no leaf can have, and then it could never be judged.
	if _, err := entry.ParseLeaf(promised.Bytes()); err != nil {
		return err
	}
	return in.put(evidence.File{Kind: evidence.BrokenSCT, Promised: promised.Bytes(), Signature: slices.Clone(sct.Signature)})
}

// embeddedSCTs returns the first api.MaxGossip SCTs in cert (RFC 6962, section 3.3).
func embeddedSCTs(cert *x509.Certificate) (scts [][]byte) {
	for _, e := range cert.Extensions {
		list := cryptobyte.String(e.Value)
		if !e.Id.Equal(asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, 2}) ||
			!list.ReadASN1(&list, cbasn1.OCTET_STRING) || !list.ReadUint16LengthPrefixed(&list) {
			continue
		}

		var sct cryptobyte.String
		for len(scts) < api.MaxGossip && list.ReadUint16LengthPrefixed(&sct) {
			scts = append(scts, sct)
		}
	}
	return scts
}

func sizeOf(s state.Statement) int { return statementOverhead + len(s.TBS) + len(s.Promised) }

func (in *Inbox) put(f evidence.File) error {
	s := state.Statement{File: f, Received: in.now()}
	key := sha256.Sum256(slices.Concat(f.Other, f.Witness, f.Promised, f.IssuerKeyHash, f.TBS))

	in.mu.Lock()
	defer in.mu.Unlock()
	if in.seen[key] {
		return nil
	}
	if in.size+sizeOf(s) > maxGossipBytes {
		return ErrFull
	}

	if in.seen == nil {
		in.seen = make(map[entry.Digest]bool)
	}
	in.seen[key] = true
	in.statements = append(in.statements, s)
	in.size += sizeOf(s)
	return nil
}

// take empties the inbox.
func (in *Inbox) take() []state.Statement {
	in.mu.Lock()
	defer in.mu.Unlock()
	statements := in.statements
	in.statements = nil
	in.seen = nil
	in.size = 0
	return statements
}
