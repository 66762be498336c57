package cosigner

import (
	"crypto/x509"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/names"
)

// A policy says who may have certificates for the watched names. The zero policy allows everyone.
type policy struct {
	watched    names.Search
	ownKeys    []entry.Digest
	ownIssuers []*x509.Certificate
}

// guardedName returns a watched name for which the certificate of e needs an own issuer, if there is one.
func (p policy) guardedName(e replay.Entry) (name names.Name, found bool) {
	i := slices.IndexFunc(e.Facts.Names, p.watched.Matches)
	if i < 0 || slices.Contains(p.ownKeys, e.KeyHash()) {
		return name, false
	}
	return e.Facts.Names[i], true
}

// ownPaths returns the paths that come to an own issuer through no expired CA, each cut short there.
func (p policy) ownPaths(paths []chain.Chain, now time.Time) (own []chain.Chain) {
	for _, path := range paths {
		if cut := leadTo(path, p.ownIssuers); cut != nil && !hasExpiredLink(cut, now) {
			own = append(own, cut)
		}
	}
	return own
}
