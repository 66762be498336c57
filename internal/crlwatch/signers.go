package crlwatch

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	signerPrefix = "crl/signer/"

	// maxSignersOfKey bounds the store, since any CA can certify a key any number of times.
	maxSignersOfKey = 16
)

// A signerStore keeps further certificates of the keys that sign lists. A list's record names only
// one, and it may take another to show that the key succeeded an earlier one: a new root's
// certificate from the old root, for one.
type signerStore struct {
	store   store.Store
	cas     *caSet
	catalog *catalog
	now     func() time.Time

	mu    sync.Mutex                   // guards saved
	saved map[string]*x509.Certificate // by key in the store
}

// remember makes the signer of k known, and those of the offered CAs that have its key.
func (s *signerStore) remember(ctx context.Context, k *keptList, offered chain.Chain) error {
	s.cas.add(k.Signer)
	for _, cert := range issuingCAs(offered) {
		if cert.Equal(k.Signer) || !crl.ShareKey(cert, k.Signer) {
			continue
		}
		s.cas.add(cert)
		if err := s.save(ctx, cert); err != nil {
			return err
		}
	}
	return nil
}

func (s *signerStore) save(ctx context.Context, cert *x509.Certificate) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := fmt.Sprintf("%s%x", signerPrefix, sha256.Sum256(cert.Raw))
	var ofKey int
	for _, other := range s.saved {
		if crl.ShareKey(cert, other) {
			ofKey++
		}
	}
	if s.saved[key] != nil || ofKey >= maxSignersOfKey {
		return nil
	}

	if err := s.store.Put(ctx, key, cert.Raw); err != nil {
		return err
	}
	s.saved[key] = cert
	return announce(ctx, s.store)
}

func (s *signerStore) load(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return loadObjects(ctx, s.store, signerPrefix, s.saved, func(der []byte) (*x509.Certificate, error) {
		cert, err := x509.ParseCertificate(der)
		if err == nil {
			s.cas.add(cert)
		}
		return cert, err
	})
}

// prune deletes the certificates that have long expired, as their lists are dropped by then.
func (s *signerStore) prune(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, cert := range s.saved {
		if s.now().Sub(cert.NotAfter) <= keepObsolete || len(s.catalog.signedBy(cert)) > 0 {
			continue
		}
		if err := s.store.Delete(ctx, key); err != nil {
			return err
		}
		delete(s.saved, key)
	}
	return nil
}

// loadObjects makes the map hold the objects under prefix, which are never rewritten. One that
// cannot be parsed is left out: it comes again with the next push or fetch.
func loadObjects[T *x509.Certificate | *unappliedList](ctx context.Context, s store.Store, prefix string, objects map[string]T, parse func([]byte) (T, error)) error {
	keys, err := s.Keys(ctx, prefix)
	if err != nil {
		return err
	}
	present := make(map[string]bool, len(keys))
	for _, key := range keys {
		present[key] = true
		if objects[key] != nil {
			continue
		}
		encoded, err := s.Get(ctx, key)
		if errors.Is(err, store.ErrNotFound) {
			continue
		}
		if err != nil {
			return err
		}
		if object, err := parse(encoded); err == nil {
			objects[key] = object
		}
	}
	maps.DeleteFunc(objects, func(key string, _ T) bool { return !present[key] })
	return nil
}
