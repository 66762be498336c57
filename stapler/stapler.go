// Package stapler keeps fresh proofs of currency for a server's or a client's certificates, and
// attaches them to its TLS handshakes.
//
// Start with [Stapler.TLSConfig], or with [Stapler.Manage] for certmagic. A [Stapler] learns of a
// certificate from those, from [Stapler.Add] or from the first handshake that uses it. It submits
// the certificate to each log, fetches and verifies its proofs, and refreshes them in the
// background. A handshake reads only memory, unless its certificate has no staple yet: see Config.Wait.
//
// Nothing that a log, a cosigner or the storage does can fail a handshake or displace a good staple:
// with no valid staple the certificate is served as it came, and the operator is told.
package stapler

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
)

var errClosed = errors.New("the stapler is closed")

// A Stapler is safe for concurrent use.
type Stapler struct {
	tasks     *tasks
	flushOnce sync.Once // so that a hung storage delays only the first Close

	// The attacher and the replacer call the keeper, which knows of neither.
	keeper   *keeper   // fetches and keeps staples
	attacher *attacher // attaches them to handshakes
	replacer *replacer // replaces revoked certificates
	tickets  *ticketRules
}

// New returns a running Stapler. It contacts nobody until it has a certificate.
func New(cfg Config) (*Stapler, error) {
	if err := cfg.check(); err != nil {
		return nil, fmt.Errorf("stapler: %w", err)
	}
	shared := cfg.withDefaults()
	tasks := newTasks()
	if shared.HTTPClient == nil {
		shared.HTTPClient = newFetchClient(tasks.ctx, shared.urls(), shared.LogRoots)
	}
	revoked := newRevocations()
	health := &storageHealth{logger: shared.Logger}
	keeper := newKeeper(shared, tasks, revoked, health)
	replacer := &replacer{cfg: shared, tasks: tasks, keeper: keeper, revoked: revoked, storageHealth: health}

	keeper.start()
	tasks.spawn(func() { replacer.run(tasks.ctx) })
	return &Stapler{
		tasks:    tasks,
		keeper:   keeper,
		attacher: &attacher{cfg: shared, tasks: tasks, keeper: keeper},
		replacer: replacer,
		tickets:  &ticketRules{cfg: shared, revoked: revoked},
	}, nil
}

// Close stops all background work, and saves the staples that are not yet stored. The wrapped
// functions go on serving the last staples until those expire. A storage or a CA that hangs delays it
// by a few seconds at most. The error is always nil.
func (s *Stapler) Close() error {
	s.tasks.stop()
	s.flushOnce.Do(s.keeper.flush)
	return nil
}

// Add starts fetching staples for a certificate ahead of its first handshake. It does not wait for
// them, as [Stapler.Refresh] does, and it needs no private key.
func (s *Stapler) Add(certificate *tls.Certificate) error {
	if certificate == nil || len(certificate.Certificate) == 0 {
		return errors.New("stapler: the certificate is empty")
	}
	c := s.keeper.add(certificate.Certificate)
	if c == nil {
		return fmt.Errorf("stapler: %w", errFull)
	}
	c.usage.touch()
	return c.unusable
}

// Refresh does at once, and waits for, all that the Stapler does on a timer: it fetches every
// staple, even from a log that it is backing off from, stores them and has revoked certificates
// replaced. It returns the failures and refusals of the logs and the committees. A revocation is not
// an error. It waits for each committee's quorum, and not for its other members.
func (s *Stapler) Refresh(ctx context.Context) error {
	return s.refresh(ctx, func(ctx context.Context, c *cert) error {
		_ = s.replacer.replace(ctx, c, false) // the operator has been told
		return nil
	})
}

// Retry is [Stapler.Refresh] for an operator who has mended something. It tries to replace each
// revoked certificate whatever the pause after a failure and the daily limit, and also returns
// why any is still in service. Do not call it on a timer: the limits protect your quota at the CA.
func (s *Stapler) Retry(ctx context.Context) error {
	return s.refresh(ctx, func(ctx context.Context, c *cert) error {
		if err := s.replacer.replace(ctx, c, true); err != nil {
			return fmt.Errorf("replacing the certificate for %s: %w", c.names()[0], err)
		}
		return nil
	})
}

func (s *Stapler) refresh(ctx context.Context, after func(context.Context, *cert) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.tasks.ctx, cancel)()

	done := make(chan error, 1)
	started := s.tasks.spawn(func() { done <- s.keeper.refresh(ctx, after) })
	if !started {
		return errClosed
	}
	return <-done
}

// Inherit copies what old knows, so that a server that replaces its Stapler to change its
// configuration loses no staple, whatever the logs and the storage are doing. Call it before s is
// used. Both remain usable; closing old is up to the caller.
func (s *Stapler) Inherit(old *Stapler) { s.keeper.inherit(old.keeper) }

// Certificates describes each certificate, in order of name and then of expiry.
func (s *Stapler) Certificates() []Status {
	all := s.keeper.statuses()
	slices.SortFunc(all, func(a, b Status) int {
		if byName := slices.Compare(a.Names, b.Names); byName != 0 || a.Leaf == nil {
			return byName
		}
		return cmp.Or(a.Leaf.NotAfter.Compare(b.Leaf.NotAfter), bytes.Compare(a.ID[:], b.ID[:]))
	})
	return all
}

// Logs describes each log, in the order of Config.Logs.
func (s *Stapler) Logs() []LogStatus { return s.keeper.logStatuses() }

// Committees describes each committee and its members, in the order of Config.Committees.
func (s *Stapler) Committees() []CommitteeStatus { return s.keeper.committeeStatuses() }
