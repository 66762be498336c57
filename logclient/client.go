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
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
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

// A Client calls one log. It is safe for concurrent use.
type Client struct {
	log *proof.Log
	api *api.Client
	now func() time.Time

	history *history
	roots   *rootCache
}

// New returns a client of log. It makes no request.
func New(log *proof.Log, cfg Config) *Client {
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	remote := &api.Client{URL: log.URL(), HTTP: cfg.HTTPClient}
	return &Client{
		log:     log,
		api:     remote,
		now:     cfg.Now,
		history: &history{api: remote},
		roots:   &rootCache{api: remote, now: cfg.Now},
	}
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
	if head.Log().ID() == c.log.ID() {
		c.history.remember(head)
	}
}

// accept verifies a head that came with an answer: its signature, its age and its history.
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
	if err := c.history.add(ctx, head); err != nil {
		return nil, err
	}
	return head, nil
}

// CheckConsistent fetches and checks the proof that the later of two heads extends the other.
//
// If the log cannot give it, the log is shown both heads: one that was restored from an old
// backup then stops signing.
func (c *Client) CheckConsistent(ctx context.Context, a, b *proof.Head) error {
	return c.history.checkConsistent(ctx, a, b)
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

	age := c.now().Sub(list.Time)
	if age > c.log.ValidFor() {
		return nil, fmt.Errorf("%w: the revocation list was signed %v ago", proof.ErrTooOld, age.Round(time.Second))
	}
	if -age > proof.ClockTolerance {
		return nil, fmt.Errorf("%w: the revocation list is dated %v from now", proof.ErrFromFuture, -age.Round(time.Second))
	}
	return list, nil
}
