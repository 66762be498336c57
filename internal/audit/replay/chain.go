package replay

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

const maxCachedIssuers = 1024

// checkChain checks that extra is a chain of signatures from the entry's certificate, and gives
// its ID. Which root it ends at does not matter: the log may have dropped that root since.
func (r *Replayer) checkChain(e Entry, b []byte) error {
	extra, err := entry.ParseExtra(e.Leaf, b)
	if err != nil {
		return err
	}
	first, err := chain.Parse(extra.Chain(e.Leaf)[:1])
	if err != nil {
		return err
	}
	issuers, err := r.checkIssuers(extra.Issuers)
	if err != nil {
		return err
	}
	c := append(chain.Chain{first[0]}, issuers...)
	if len(c) == 1 && !chain.SelfSigned(c[0]) || len(c) > 1 && !chain.Signs(c[1], c[0]) {
		return errors.New("its certificate is not signed by the issuer in its chain")
	}
	if logged, err := entry.NewCert(c[0], c.Issuer()); err != nil || !logged.Equal(e.Cert) {
		return errors.New("its chain is that of another certificate")
	}
	if id, err := e.Cert.ID(c.Issuer()); err != nil || id != e.ID {
		return errors.New("its ID is not the one that its certificate and issuer give")
	}
	return nil
}

func (r *Replayer) checkIssuers(ders [][]byte) (chain.Chain, error) {
	encoded, err := entry.Extra{Issuers: ders}.Bytes()
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(encoded)
	if issuers, ok := r.issuers[digest]; ok {
		return issuers, nil
	}
	issuers, err := chain.Parse(ders)
	if err != nil {
		return nil, err
	}
	for i := 1; i < len(issuers); i++ {
		if !chain.Signs(issuers[i], issuers[i-1]) {
			return nil, fmt.Errorf("issuer %d of its chain is not signed by the next", i)
		}
	}
	if len(r.issuers) >= maxCachedIssuers {
		clear(r.issuers)
	}
	r.issuers[digest] = issuers
	return issuers, nil
}
