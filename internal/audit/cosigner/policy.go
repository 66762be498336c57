package cosigner

import (
	"crypto/x509"
	"slices"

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

// strayName returns a watched name that the certificate of e has no right to, if there is one.
func (p policy) strayName(e replay.Entry, paths []chain.Chain) (name names.Name, found bool) {
	i := slices.IndexFunc(e.Facts.Names, p.watched.Matches)
	if i < 0 || slices.Contains(p.ownKeys, e.KeyHash()) {
		return name, false
	}
	isOwn := slices.ContainsFunc(paths, func(path chain.Chain) bool { return leadTo(path, p.ownIssuers) != nil })
	return e.Facts.Names[i], !isOwn
}
