package staplefile

import (
	"context"
	"crypto/x509"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
)

// A Source is the file that a chain is read from, and that an ACME client renews.
type Source struct {
	Path  string
	Parse func(path string) ([]*x509.Certificate, error)

	info  fs.FileInfo         // at the last look; nil if the file was missing
	certs []*x509.Certificate // at the last Read
}

// Read returns the chain.
func (s *Source) Read() ([]*x509.Certificate, error) {
	s.look() // first, so that a change during the read is not missed
	certs, err := s.Parse(s.Path)
	s.certs = certs
	return certs, err
}

// AwaitRenewal returns when the file holds another chain than at the last Read, or when ctx is done. It
// polls, because that works whether the file is rewritten, renamed over or a link that is moved.
func (s *Source) AwaitRenewal(ctx context.Context, every time.Duration) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		changed := s.look()
		if !changed {
			continue
		}
		// A file that does not parse is being written. One that has only gained a root or a staple
		// may be the stapled file itself.
		certs, err := s.Parse(s.Path)
		if err == nil && !slices.EqualFunc(withoutRoot(certs), withoutRoot(s.certs), (*x509.Certificate).Equal) {
			return
		}
	}
}

// look reports whether the file has changed since the last look, without opening it.
func (s *Source) look() (changed bool) {
	before := s.info
	s.info, _ = os.Stat(s.Path) // Read reports why it is missing
	if s.info == nil || before == nil {
		return s.info != nil
	}
	return !os.SameFile(before, s.info) || before.Size() != s.info.Size() || !before.ModTime().Equal(s.info.ModTime())
}

func withoutRoot(certs []*x509.Certificate) []*x509.Certificate {
	if last := len(certs) - 1; last > 0 && chain.SelfSigned(certs[last]) {
		return certs[:last]
	}
	return certs
}
