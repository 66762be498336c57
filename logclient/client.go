// Package logclient talks to a ctstaple log over HTTP and returns only what it has verified.
//
// Every head that a Client returns is signed by the log, fresh, and in one history with the
// heads that the Client saw before.
package logclient

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// ErrInconsistent means that the log signed two heads and did not show them to be one history.
var ErrInconsistent = errors.New("the log's heads are not consistent")

// A Config holds a Client's options. The zero Config is ready to use.
type Config struct {
	// HTTPClient makes the requests. The default, http.DefaultClient, honours HTTPS_PROXY. A call
	// ends after 30 seconds whatever the client allows, and what it reads is bounded.
	HTTPClient *http.Client

	// Now is the clock. The default is time.Now.
	Now func() time.Time
}

// A Client is safe for concurrent use.
type Client struct {
	log *proof.Log
	api *api.Client
	now func() time.Time

	mu        sync.Mutex
	latest    *proof.Head
	roots     *chain.Roots
	rootsTime time.Time
}

// New returns a client of log. It makes no request.
func New(log *proof.Log, cfg Config) *Client {
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	return &Client{log: log, api: &api.Client{URL: log.URL(), HTTP: cfg.HTTPClient}, now: cfg.Now}
}

// Log returns the log that c talks to.
func (c *Client) Log() *proof.Log { return c.log }

// Head returns the log's latest head.
func (c *Client) Head(ctx context.Context) (*proof.Head, error) {
	out, err := c.api.Head(ctx)
	if err != nil {
		return nil, public(err)
	}
	return c.accept(ctx, out.Head)
}

// Remember makes c hold the log to a head seen earlier, for example before a restart, unless c
// already knows a later one.
func (c *Client) Remember(head *proof.Head) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if head.Log().ID() == c.log.ID() && (c.latest == nil || head.Time().After(c.latest.Time())) {
		c.latest = head
	}
}

// accept verifies a head that came with an answer.
func (c *Client) accept(ctx context.Context, encoded []byte) (*proof.Head, error) {
	signed, err := proof.ParseSignedHead(encoded)
	if err != nil {
		return nil, err
	}
	head, err := c.log.VerifyHead(signed)
	if err != nil {
		return nil, err
	}
	if err := head.CheckFresh(c.now(), 0, proof.ClockTolerance); err != nil {
		return nil, fmt.Errorf("the log's latest head: %w", err)
	}
	// If another call moves latest on meanwhile, head has yet to be compared with that one.
	for checked := (*proof.Head)(nil); ; {
		c.mu.Lock()
		latest := c.latest
		settled := latest == checked
		if settled && (latest == nil || head.Time().After(latest.Time())) {
			c.latest = head
		}
		c.mu.Unlock()
		if settled {
			return head, nil
		}
		if err := c.CheckConsistent(ctx, latest, head); err != nil {
			return nil, err
		}
		if checked = latest; !head.Time().After(latest.Time()) {
			return head, nil
		}
	}
}

// CheckConsistent fetches and checks the proof that the later of two heads extends the other.
//
// If the log cannot give it, the log is shown both heads: one that was restored from an old
// backup then stops signing.
func (c *Client) CheckConsistent(ctx context.Context, a, b *proof.Head) error {
	if a.Time().After(b.Time()) {
		a, b = b, a
	}
	var extension proof.Extension
	var err error
	if a.Size() < b.Size() {
		extension, err = c.api.Extension(ctx, a.Size(), b.Size())
	}
	if err != nil && refusal.CodeOf(err) != refusal.NotFound {
		return public(err)
	}
	if err == nil {
		if err = b.VerifyExtension(a, extension); err == nil {
			return nil
		}
		err = fmt.Errorf("%w: %w", ErrInconsistent, err)
	}
	for _, head := range []*proof.Head{a, b} {
		_, _ = c.api.Present(ctx, head.Signed()) // err is the answer either way
	}
	return public(err)
}

// RecentRevocations returns the log's fresh, signed list of recent revocations.
func (c *Client) RecentRevocations(ctx context.Context) (*proof.RevocationList, error) {
	b, err := c.api.Recent(ctx)
	if err != nil {
		return nil, public(err)
	}
	list, err := c.log.VerifyRevocationList(b)
	if err != nil {
		return nil, err
	}
	if age := c.now().Sub(list.Time); age > c.log.ValidFor() {
		return nil, fmt.Errorf("%w: the revocation list was signed %v ago", proof.ErrTooOld, age.Round(time.Second))
	} else if -age > proof.ClockTolerance {
		return nil, fmt.Errorf("%w: the revocation list is dated %v from now", proof.ErrFromFuture, -age.Round(time.Second))
	}
	return list, nil
}
