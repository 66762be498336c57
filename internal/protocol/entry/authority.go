package entry

import (
	"errors"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/proof"
)

const (
	authorityRequest   = 1
	authorityCRL       = 2
	authoritySuccessor = 3
)

// An Authority is what entitled the log to revoke. Exactly one field is set. A leaf commits to
// the hash of its encoding, and the log serves it as a blob under that hash.
type Authority struct {
	Request *proof.RevocationRequest
	CRL     *CRLAuthority
}

// A CRLAuthority names a CRL that lists a certificate or one of its issuers. It holds the path
// to the CRL's signer, so that nobody can later judge the revocation by another chain.
type CRLAuthority struct {
	Digest Digest // of the CRL in DER, which is a blob too

	// Issuers runs from the certificate's issuer to the CA in whose name the CRL is. The CRL lists
	// the issuer before that CA, or the certificate itself if that CA is the only issuer.
	Issuers [][]byte

	// Succession is empty if the last issuer's key signed the CRL. Otherwise it holds that CA's
	// certificate for a later key, and then the parent of both, unless the CA certified the key itself.
	Succession [][]byte
}

// Bytes returns the encoding.
func (a Authority) Bytes() ([]byte, error) {
	if a.Request != nil {
		return append([]byte{authorityRequest}, a.Request.Bytes()...), nil
	}
	var b cryptobyte.Builder
	bySuccessor := len(a.CRL.Succession) > 0
	if bySuccessor {
		b.AddUint8(authoritySuccessor)
	} else {
		b.AddUint8(authorityCRL)
	}
	b.AddBytes(a.CRL.Digest[:])
	addChain(&b, a.CRL.Issuers)
	if bySuccessor {
		addChain(&b, a.CRL.Succession)
	}
	return b.Bytes()
}

// ParseAuthority reads what Bytes wrote.
func ParseAuthority(s cryptobyte.String) (Authority, error) {
	var kind uint8
	ok := s.ReadUint8(&kind)
	if ok && kind == authorityRequest {
		request, err := proof.ParseRevocationRequest(s)
		if err != nil {
			return Authority{}, err
		}
		return Authority{Request: &request}, nil
	}

	var crl CRLAuthority
	ok = (kind == authorityCRL || kind == authoritySuccessor) &&
		s.CopyBytes(crl.Digest[:]) && readChain(&s, &crl.Issuers) && len(crl.Issuers) > 0
	if ok && kind == authoritySuccessor {
		ok = readChain(&s, &crl.Succession) && (len(crl.Succession) == 1 || len(crl.Succession) == 2)
	}
	if !ok || !s.Empty() {
		return Authority{}, errors.New("not a revocation authority")
	}
	return Authority{CRL: &crl}, nil
}
