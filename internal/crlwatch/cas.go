package crlwatch

import (
	"crypto/x509"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
)

// A caSet is the CA certificates that the log has met during this run, each on a path to a root.
type caSet struct {
	// namesakes counts the certificates that came for a name that has more than one key. Each may
	// give a kept list a longer reach.
	namesakes atomic.Uint64

	mu     sync.RWMutex        // guards the maps; a slice in byName is never changed
	seen   map[string]bool     // by DER
	names  map[string]crl.Name // by the DER of a subject, since every submission asks for its issuers'
	byName map[crl.Name][]*x509.Certificate
}

func newCASet() *caSet {
	return &caSet{seen: make(map[string]bool), names: make(map[string]crl.Name), byName: make(map[crl.Name][]*x509.Certificate)}
}

func (s *caSet) add(certs ...*x509.Certificate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, cert := range certs {
		if s.seen[string(cert.Raw)] {
			continue
		}
		s.seen[string(cert.Raw)] = true

		name := crl.NameOf(cert.RawSubject)
		s.names[string(cert.RawSubject)] = name
		s.byName[name] = append(slices.Clip(s.byName[name]), cert)
		if slices.ContainsFunc(s.byName[name], func(other *x509.Certificate) bool { return !crl.ShareKey(cert, other) }) {
			s.namesakes.Add(1)
		}
	}
}

// named returns the certificates of a name, which the caller must not change.
func (s *caSet) named(name crl.Name) []*x509.Certificate {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.byName[name]
}

// withSubject is named, for a name in DER.
func (s *caSet) withSubject(der []byte) []*x509.Certificate {
	s.mu.RLock()
	name, known := s.names[string(der)]
	s.mu.RUnlock()
	if !known {
		name = crl.NameOf(der)
	}
	return s.named(name)
}
