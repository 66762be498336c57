package crlwatch

import (
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

// A standing is the right of one list to revoke the certificate at one position of a chain.
type standing struct {
	list     *keptList
	signer   signer
	chain    chain.Chain
	position int
	withheld string // why the right may not be used until the log is upgraded; empty if it may
}

// holdsOnEveryPath reports whether a revocation would stand whatever chain the certificate came
// with. An issuer may have other certificates than the one in this chain. Any CA can make one for
// it, and then revoke that, or certify a successor beside it.
func (s standing) holdsOnEveryPath() bool {
	return s.position == 0 && s.signer.kinship != crl.SameParent
}

// authority is for revoking the first certificate of the chain.
func (s standing) authority() entry.CRLAuthority {
	authority := entry.CRLAuthority{Digest: s.list.Hash, Issuers: s.chain[1 : s.position+2].Raw()}
	switch s.signer.kinship {
	case crl.CertifiedByIssuer:
		authority.Succession = [][]byte{s.signer.cert.Raw}
	case crl.SameParent:
		authority.Succession = [][]byte{s.signer.cert.Raw, s.chain[s.position+2].Raw}
	default:
		authority.Issuers[s.position] = s.signer.cert.Raw
	}
	return authority
}

func upgradeAdvice(withheld string) string {
	return withheld + `; the operator must upgrade the log's monitors, and then run "ctstaple log upgrade"`
}
