package entry

import (
	"errors"

	"golang.org/x/crypto/cryptobyte"
)

// Extra is the extra_data of RFC 6962, section 4.6. The tree does not commit to it, but the ID
// in the leaf commits to the issuer's key.
type Extra struct {
	Precert []byte   // the precertificate as submitted, if the leaf is of one
	Issuers [][]byte // from the leaf's issuer to the root; none if the leaf is a root itself
}

// Bytes returns the encoding.
func (e Extra) Bytes() ([]byte, error) {
	var b cryptobyte.Builder
	if len(e.Precert) > 0 {
		add24(&b, e.Precert)
	}
	addChain(&b, e.Issuers)
	return b.Bytes()
}

// ParseExtra reads the extra data of leaf. The result shares memory with s.
func ParseExtra(leaf *Leaf, s cryptobyte.String) (Extra, error) {
	var e Extra
	ok := true
	if leaf.Cert.Precert {
		ok = read24(&s, &e.Precert) && len(e.Precert) > 0
	}
	if !ok || !readChain(&s, &e.Issuers) || !s.Empty() {
		return Extra{}, errors.New("the entry's chain is malformed")
	}
	return e, nil
}

// Chain returns the chain as it was admitted, from the certificate or precertificate to the root.
func (e Extra) Chain(leaf *Leaf) [][]byte {
	if leaf.Cert.Precert {
		return append([][]byte{e.Precert}, e.Issuers...)
	}
	return append([][]byte{leaf.Cert.DER}, e.Issuers...)
}
