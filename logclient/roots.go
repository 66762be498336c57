package logclient

import (
	"bytes"
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
)

// How long a copy of the log's roots is used to accept a chain, and to refuse one. The second is
// short so that a root that the log has just added is soon noticed.
const (
	rootsAcceptFor = time.Hour
	rootsRefuseFor = 10 * time.Second
)

// A rootCache keeps a copy of the log's roots, so that a chain can be checked without sending it.
type rootCache struct {
	api *api.Client
	now func() time.Time

	mu      sync.Mutex // guards roots and fetched; never locked during a request
	roots   *chain.Roots
	fetched time.Time
}

// path finds a chain's way to one of the log's roots.
func (c *rootCache) path(ctx context.Context, certs []*x509.Certificate) (chain.Chain, error) {
	ders := chain.Chain(certs).Raw()
	if roots, age := c.cached(); roots != nil && age < rootsAcceptFor {
		path, err := roots.Build(ders, c.now())
		if err == nil || age < rootsRefuseFor {
			return path, public(err)
		}
	}

	roots, err := c.fetch(ctx)
	if err != nil {
		return nil, err
	}
	path, err := roots.Build(ders, c.now())
	return path, public(err)
}

// offer returns what to submit of certs: path, and then the intermediates of any other path to the
// log's roots. Only the log knows which of them are revoked.
func (c *rootCache) offer(path chain.Chain, certs []*x509.Certificate) [][]byte {
	roots, _ := c.cached()
	offered := withoutRoot(path)
	for _, other := range roots.OtherPaths(path, chain.Chain(certs).Raw(), c.now()) {
		for _, der := range withoutRoot(other) {
			if !slices.ContainsFunc(offered, func(have []byte) bool { return bytes.Equal(have, der) }) {
				offered = append(offered, der)
			}
		}
	}
	return offered
}

func (c *rootCache) cached() (roots *chain.Roots, age time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.roots, c.now().Sub(c.fetched).Abs()
}

func (c *rootCache) fetch(ctx context.Context) (*chain.Roots, error) {
	certs, err := c.api.RootCertificates(ctx)
	if err != nil {
		return nil, public(err)
	}
	if len(certs) == 0 {
		return nil, fmt.Errorf("%s names no roots", c.api.URL)
	}
	roots := chain.NewRoots(certs)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.roots = roots
	c.fetched = c.now()
	return roots, nil
}
