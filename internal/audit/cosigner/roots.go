package cosigner

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/store"
)

// maxLogRoots bounds what a log can have a cosigner remember.
const maxLogRoots = 4096

// roots are the CAs under which a cosigner takes revocations. They are the operator's, if there are
// any. Otherwise they are all that the log has ever listed, so that it cannot make a cosigner deaf
// by dropping one. Only learn is for one goroutine.
type roots struct {
	dir   Dir
	store store.Store

	own, ofLog atomic.Pointer[chain.Roots]
}

func loadRoots(ctx context.Context, dir Dir, s store.Store) (*roots, error) {
	names, err := s.Keys(ctx, "root/")
	if err != nil {
		return nil, err
	}
	var learnt []*x509.Certificate
	for _, name := range names {
		der, err := s.Get(ctx, name)
		if err != nil {
			return nil, err
		}
		root, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		learnt = append(learnt, root)
	}

	r := &roots{dir: dir, store: s}
	r.ofLog.Store(chain.NewRoots(learnt))
	return r, r.reload()
}

// reload reads the operator's roots. After an error the old ones stay in force.
func (r *roots) reload() error {
	own, err := r.dir.roots()
	switch {
	case err != nil:
		return err
	case own != nil:
		r.own.Store(chain.NewRoots(own))
	case r.own.Load() != nil:
		return fmt.Errorf("%s is gone; restart the cosigner if it is to take the log's roots", r.dir.RootsFile())
	}
	return nil
}

func (r *roots) get() *chain.Roots {
	if own := r.own.Load(); own != nil {
		return own
	}
	return r.ofLog.Load()
}

func (r *roots) learn(ctx context.Context, log *api.Client) error {
	if r.own.Load() != nil {
		return nil
	}
	listed, err := log.RootCertificates(ctx)
	if err != nil {
		return err
	}

	known := slices.Clone(r.ofLog.Load().Certificates())
	for _, root := range listed {
		if len(known) >= maxLogRoots || slices.ContainsFunc(known, root.Equal) {
			continue
		}
		if err := r.store.Put(ctx, fmt.Sprintf("root/%x", sha256.Sum256(root.Raw)), root.Raw); err != nil {
			return err
		}
		known = append(known, root)
	}
	r.ofLog.Store(chain.NewRoots(known))
	return nil
}

// keep returns the paths that count, each cut short at the operator's root that it comes to.
func (r *roots) keep(paths []chain.Chain) (kept []chain.Chain) {
	own := r.own.Load()
	if own == nil {
		return paths
	}
	for _, path := range paths {
		if rooted := leadTo(path, own.Certificates()); rooted != nil {
			kept = append(kept, rooted)
		}
	}
	return kept
}

// leadTo returns path up to the first of cas that it has, or with one that signed its last
// certificate. It returns nil if there is neither. The links of path have been checked, and a
// CA counts by its key, since any other can take its name.
func leadTo(path chain.Chain, cas []*x509.Certificate) chain.Chain {
	for i := min(1, len(path)-1); i < len(path); i++ {
		hasKey := func(ca *x509.Certificate) bool {
			return slices.Equal(ca.RawSubjectPublicKeyInfo, path[i].RawSubjectPublicKeyInfo)
		}
		if slices.ContainsFunc(cas, hasKey) {
			return path[:i+1]
		}
	}
	for i := 1; i < len(path); i++ {
		signed := func(ca *x509.Certificate) bool {
			return slices.Equal(ca.RawSubject, path[i].RawIssuer) && chain.Signs(ca, path[i])
		}
		if j := slices.IndexFunc(cas, signed); j >= 0 {
			return append(slices.Clone(path[:i+1]), cas[j])
		}
	}
	return nil
}
