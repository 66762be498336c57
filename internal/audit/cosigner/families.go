package cosigner

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/family"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
)

// familySlack is added to a family's end, so that most of its certificates need no write.
const familySlack = 24 * time.Hour

// A sample is the chain of one certificate of a family, which stands for the others'.
type sample struct {
	Index uint64   `json:"index"`
	Chain [][]byte `json:"chain"`
	Scope []byte   `json:"scope"`

	// Until is a time after which no certificate of the family ends. It is in Unix seconds, because
	// it may be after the year 9999, and encoding/json refuses such a time.
	Until int64 `json:"until_unix"`

	parsed chain.Chain
}

// A kin is what a leaf tells of its family without its chain.
type kin struct{ issuerName, scope string }

func (s *sample) kin() kin {
	return kin{issuerName: string(s.parsed[0].RawIssuer), scope: string(s.Scope)}
}

// families remembers the chains that the log's certificates came with, since a monitor keeps only
// their leaves. It takes memory for each family that has unexpired certificates, and none for a
// certificate. It is safe for concurrent use.
type families struct {
	store store.Store
	now   func() time.Time

	mu    sync.RWMutex // guards both maps, and each Until
	byKey map[family.Key]*sample
	byKin map[kin][]*sample
}

func loadFamilies(ctx context.Context, s store.Store, now func() time.Time) (*families, error) {
	f := &families{store: s, now: now, byKey: make(map[family.Key]*sample), byKin: make(map[kin][]*sample)}
	names, err := s.Keys(ctx, "family/")
	if err != nil {
		return nil, err
	}
	for _, name := range names {
		encoded, err := s.Get(ctx, name)
		if err != nil {
			return nil, err
		}
		loaded := new(sample)
		if err := json.Unmarshal(encoded, loaded); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		if err := f.add(loaded); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return f, nil
}

func keyOf(ders [][]byte, scope []byte) family.Key {
	var issuers []entry.Digest
	for _, der := range ders[1:] {
		issuers = append(issuers, sha256.Sum256(der))
	}
	return family.NewKey(issuers, scope)
}

func objectOf(key family.Key) string { return fmt.Sprintf("family/%x", key) }

// add needs f.mu, unless f is not shared yet.
func (f *families) add(s *sample) (err error) {
	s.parsed, err = chain.Parse(s.Chain)
	if err != nil {
		return err
	}
	f.byKey[keyOf(s.Chain, s.Scope)] = s
	f.byKin[s.kin()] = append(f.byKin[s.kin()], s)
	return nil
}

// meet takes the chain of an entry that is about to be replayed.
func (f *families) meet(e replay.Entry, c chain.Chain) error {
	if e.Event != entry.Issued || f.now().After(e.Facts.NotAfter) {
		return nil
	}
	key := keyOf(c.Raw(), e.Facts.Scope)

	f.mu.Lock()
	defer f.mu.Unlock()
	known := f.byKey[key]
	if known != nil && known.Until >= e.Facts.NotAfter.Unix() {
		return nil
	}
	until := e.Facts.NotAfter.Add(familySlack).Unix()
	encoded, err := json.Marshal(sample{Index: e.Index, Chain: c.Raw(), Scope: e.Facts.Scope, Until: until})
	if err != nil {
		return err
	}
	if err := f.store.Put(context.Background(), objectOf(key), encoded); err != nil {
		return err
	}

	if known != nil {
		known.Until = until
		return nil
	}
	copied := new(sample) // which keeps no page of entries in memory
	if err := json.Unmarshal(encoded, copied); err != nil {
		return err
	}
	return f.add(copied)
}

// forgetEnded drops the families whose certificates have all expired.
func (f *families) forgetEnded(ctx context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for key, s := range f.byKey {
		if f.now().Unix() <= s.Until {
			continue
		}
		if err := f.store.Delete(ctx, objectOf(key)); err != nil {
			return err
		}
		delete(f.byKey, key)
		f.byKin[s.kin()] = slices.DeleteFunc(f.byKin[s.kin()], func(other *sample) bool { return other == s })
		if len(f.byKin[s.kin()]) == 0 {
			delete(f.byKin, s.kin())
		}
	}
	return nil
}

// pathsOf returns the chains that the certificate of e may have come with. Each has the issuer's key
// that the entry's ID commits to.
func (f *families) pathsOf(e replay.Entry, cert *x509.Certificate) (paths []chain.Chain) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, s := range f.byKin[kin{issuerName: string(cert.RawIssuer), scope: string(e.Facts.Scope)}] {
		if s.Until < cert.NotAfter.Unix() {
			continue
		}
		path := append(chain.Chain{cert}, s.parsed[1:]...)
		if e.Cert.Precert && sha256.Sum256(path.Issuer().RawSubjectPublicKeyInfo) != e.Cert.IssuerKeyHash {
			continue
		}
		if id, err := e.Cert.ID(path.Issuer()); err == nil && id == e.ID {
			paths = append(paths, path)
		}
	}
	return paths
}

// issuersOf returns a CA's certificate and those above it, as far as they are known.
func (f *families) issuersOf(ca *x509.Certificate) chain.Chain {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, s := range f.byKey {
		if i := slices.IndexFunc(s.parsed, ca.Equal); i > 0 {
			return s.parsed[i:]
		}
	}
	return chain.Chain{ca}
}

func (f *families) summaries() (all []family.Summary) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for key, s := range f.byKey {
		all = append(all, family.Summary{Key: key, Sample: s.Index})
	}
	return all
}

// sampleAt returns the chain of one of the summaries.
func (f *families) sampleAt(index uint64) (chain.Chain, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, s := range f.byKey {
		if s.Index == index {
			return s.parsed, nil
		}
	}
	return nil, errors.New("a family of certificates has just ended")
}
