package replay

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

const maxCachedIssuers = 1024

// A chainChecker checks RuleChain. It keeps the runs of issuers that it has found good, by their
// hash, since most entries share a few.
type chainChecker map[entry.Digest]chain.Chain

// check checks that the extra data b is a chain of signatures from the entry's certificate, and
// yields the entry's ID. Which root it ends at does not matter: the log may have dropped it since.
func (cache chainChecker) check(e Entry, b []byte) error {
	extra, err := entry.ParseExtra(e.Leaf, b)
	if err != nil {
		return err
	}
	first, err := chain.Parse(extra.Chain(e.Leaf)[:1])
	if err != nil {
		return err
	}
	issuers, err := cache.checkIssuers(extra.Issuers)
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

func (cache chainChecker) checkIssuers(ders [][]byte) (chain.Chain, error) {
	encoded, err := entry.Extra{Issuers: ders}.Bytes()
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(encoded)
	if issuers, ok := cache[digest]; ok {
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

	if len(cache) >= maxCachedIssuers {
		clear(cache)
	}
	cache[digest] = issuers
	return issuers, nil
}
