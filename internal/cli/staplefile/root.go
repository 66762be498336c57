package staplefile

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
)

// rootsTimeout bounds how long the file waits for a root, which only a few clients need.
const rootsTimeout = 5 * time.Second

// withRoot returns the chain with its root at the end, if one is known. Java's SunX509 trust manager
// reads a chain in order until it meets a certificate that it trusts. Without the root it would get
// as far as the carrier, and refuse. The root comes from the old file, or else from the logs if they answer.
func (f *File) withRoot(ctx context.Context, certs, old []*x509.Certificate, logsAnswer bool) ([]*x509.Certificate, error) {
	top := certs[len(certs)-1]
	if chain.SelfSigned(top) {
		return certs, nil
	}

	var err error
	root := rootOf(top, old, f.Now())
	if root == nil && logsAnswer {
		root, err = f.roots.find(ctx, f.HTTP, f.Logs, top, f.Now())
	}
	if root == nil {
		return certs, err
	}
	return append(slices.Clip(certs), root), nil
}

// rootOf returns the candidate that issued top, or nil. It must be self-signed, so that a log cannot
// have a certificate of its own making served, and valid, since an expired root upsets older clients.
func rootOf(top *x509.Certificate, candidates []*x509.Certificate, now time.Time) *x509.Certificate {
	for _, root := range candidates {
		if chain.Signs(root, top) && chain.SelfSigned(root) && !now.Before(root.NotBefore) && !now.After(root.NotAfter) {
			return root
		}
	}
	return nil
}

// A rootFinder looks among the logs' roots. It remembers its last answer, since those lists can be long.
type rootFinder struct {
	top, root *x509.Certificate // root is nil if no log has one for top
}

func (r *rootFinder) find(ctx context.Context, client *http.Client, logs []*logclient.Client, top *x509.Certificate, now time.Time) (*x509.Certificate, error) {
	if top.Equal(r.top) && (r.root == nil || !now.After(r.root.NotAfter)) {
		return r.root, nil
	}

	var failures error
	for _, log := range logs {
		candidates, err := fetchRoots(ctx, &api.Client{URL: log.Log().URL(), HTTP: client})
		failures = errors.Join(failures, err)
		if root := rootOf(top, candidates, now); root != nil {
			*r = rootFinder{top: top, root: root}
			return root, nil
		}
	}
	if failures != nil {
		return nil, fmt.Errorf("the file lacks its root, so Java's SunX509 trust manager will refuse it: %w", failures)
	}
	*r = rootFinder{top: top}
	return nil, errors.New("no log has a valid root that issued the end of the chain; " +
		"add the root to CHAIN, or Java's SunX509 trust manager may refuse the file")
}

func fetchRoots(ctx context.Context, client *api.Client) ([]*x509.Certificate, error) {
	ctx, cancel := context.WithTimeout(ctx, rootsTimeout)
	defer cancel()
	return client.RootCertificates(ctx)
}
