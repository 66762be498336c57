package replay

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
)

const (
	// maxCachedChainBytes counts DER. Parsed, it takes several times as much.
	maxCachedChainBytes = 2 << 20
	minChainCost        = 1024
)

// A chainChecker checks RuleChain. It is safe for concurrent use.
type chainChecker struct {
	good memo[chain.Chain] // runs of issuers, by their hash, since most entries share a few
}

func newChainChecker() *chainChecker {
	return &chainChecker{good: memo[chain.Chain]{limit: maxCachedChainBytes}}
}

// check checks that the extra data b is a chain of signatures from the entry's certificate, and
// yields the entry's ID. Which root it ends at does not matter: the log may have dropped it since.
func (cc *chainChecker) check(e Entry, b []byte) (chain.Chain, error) {
	extra, err := entry.ParseExtra(e.Leaf, b)
	if err != nil {
		return nil, err
	}
	first, err := chain.Parse(extra.Chain(e.Leaf)[:1])
	if err != nil {
		return nil, err
	}
	issuers, err := cc.checkIssuers(extra.Issuers)
	if err != nil {
		return nil, err
	}

	c := append(chain.Chain{first[0]}, issuers...)
	if len(c) == 1 && !chain.SelfSigned(c[0]) || len(c) > 1 && !chain.Signs(c[1], c[0]) {
		return nil, errors.New("its certificate is not signed by the issuer in its chain")
	}
	if logged, err := entry.NewCert(c[0], c.Issuer()); err != nil || !logged.Equal(e.Cert) {
		return nil, errors.New("its chain is that of another certificate")
	}
	if id, err := e.Cert.ID(c.Issuer()); err != nil || id != e.ID {
		return nil, errors.New("its ID is not the one that its certificate and issuer give")
	}
	return c, nil
}

func (cc *chainChecker) checkIssuers(ders [][]byte) (chain.Chain, error) {
	encoded, err := entry.Extra{Issuers: ders}.Bytes()
	if err != nil {
		return nil, err
	}
	return cc.good.get(sha256.Sum256(encoded), func() (chain.Chain, int, error) {
		issuers, err := parseIssuers(ders)
		return issuers, minChainCost + len(encoded), err
	})
}

// parseIssuers parses certificates of which each is signed by the next. It copies them, so that
// the result does not keep the rest of an entry in memory.
func parseIssuers(ders [][]byte) (chain.Chain, error) {
	copies := make([][]byte, len(ders))
	for i, der := range ders {
		copies[i] = bytes.Clone(der)
	}
	issuers, err := chain.Parse(copies)
	if err != nil {
		return nil, err
	}

	for i := 1; i < len(issuers); i++ {
		if !chain.Signs(issuers[i], issuers[i-1]) {
			return nil, fmt.Errorf("issuer %d of its chain is not signed by the next", i)
		}
	}
	return issuers, nil
}
