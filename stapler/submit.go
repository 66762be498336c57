package stapler

import (
	"context"
	"crypto/x509"
	"errors"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/logclient"
)

// maxSubmissions is how many submissions a batch has in flight. Each is a request of its own.
const maxSubmissions = 8

// A submitter sends certificates to one log, and records its answers in them.
type submitter struct {
	cfg   *Config
	log   *logState
	roots atomic.Pointer[[]*x509.Certificate] // the log's, once a certificate has needed them
}

// submitAll stops at the first failure. A refusal is not one.
func (s *submitter) submitAll(ctx context.Context, certs []*cert) error {
	if len(certs) == 0 {
		return nil
	}
	// The first goes alone, so that the others find the log's roots already fetched.
	if err := s.submit(ctx, certs[0]); err != nil {
		return err
	}

	group, failed := errgroup.WithContext(ctx)
	group.SetLimit(maxSubmissions)
	for _, c := range certs[1:] {
		group.Go(func() error {
			if err := failed.Err(); err != nil {
				return err
			}
			return s.submit(ctx, c)
		})
	}
	return group.Wait()
}

func (s *submitter) submit(ctx context.Context, c *cert) error {
	receipt, err := s.log.client.Submit(ctx, c.chain)
	if err == nil {
		c.accepted(s.log.index, receipt.SCT)
		return s.findRoot(ctx, c)
	}
	if refusal, ok := errors.AsType[*logclient.Error](err); !ok || refusal.Temporary() {
		return err
	}

	// With a single log the refusal leaves the certificate unstapled, which the publisher reports.
	news := c.refused(s.log.index, err)
	if news && len(s.cfg.Logs) > 1 {
		s.cfg.Logger.Warn("the log does not take the certificate", "log", s.log.identity.URL(), "names", c.names(), "error", err)
	}
	if isLocalRefusal(err) {
		return nil
	}
	return s.findRoot(ctx, c)
}

// findRoot finds the issuer of a leaf that one of the log's roots issued directly. It is stored with
// the proofs, because they cannot be checked without it.
func (s *submitter) findRoot(ctx context.Context, c *cert) error {
	if _, ok := c.identified(); ok {
		return nil
	}
	if roots := s.roots.Load(); roots != nil {
		c.findIssuer(*roots)
		if _, ok := c.identified(); ok {
			return nil
		}
	}

	client := &api.Client{URL: s.log.identity.URL(), HTTP: s.cfg.HTTPClient}
	roots, err := client.RootCertificates(ctx)
	if err != nil {
		return err
	}
	s.roots.Store(&roots)
	c.findIssuer(roots)
	return nil
}
