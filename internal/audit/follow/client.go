// Package follow keeps a local copy of a log. A Client fetches heads, entries and blobs, and a
// History stores the leaves that the log has signed.
//
// It checks only that what it stores is under a signed head. Whether the log keeps the rules is
// for package judge to say.
package follow

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/audit/evidence"
	"github.com/ctstaple/ctstaple/internal/audit/replay"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	maxRetries    = 3
	maxRetryPause = 5 * time.Second
	blobTimeout   = 10 * time.Minute
)

// A Client makes requests of one log, and repeats those that the log puts off. It is safe for
// concurrent use.
type Client struct {
	API        *api.Client
	RetryPause time.Duration // before the first retry; it doubles for each that follows
}

func retry[T any](ctx context.Context, c *Client, request func() (T, error)) (T, error) {
	for n := 0; ; n++ {
		out, err := request()
		refused, ok := errors.AsType[*api.Error](err)
		if !ok || !isTemporary(refused) || n == maxRetries {
			return out, err
		}
		if err := c.pause(ctx, n, refused.RetryAfter); err != nil {
			return out, err
		}
	}
}

// pause waits before retry number n, counted from 0.
func (c *Client) pause(ctx context.Context, n int, asked time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(min(maxRetryPause, max(asked, c.RetryPause<<n))):
		return nil
	}
}

// ErrBehind means that a log answers from an earlier part of its own history.
var ErrBehind = errors.New("the log shows a smaller head than it has shown before")

// AwaitSize repeats a request until its answer comes under a head of at least the given size. It
// gives a replica a moment to catch up, and then returns ErrBehind.
func (c *Client) AwaitSize(ctx context.Context, size uint64, request func() (*proof.Head, error)) error {
	for n := 0; ; n++ {
		head, err := request()
		if err != nil || head.Size() >= size {
			return err
		}
		if n == maxRetries {
			return fmt.Errorf("%w (%d entries, not %d): a replica or a cache is behind, or the log was restored from a backup", ErrBehind, head.Size(), size)
		}
		if err := c.pause(ctx, n, 0); err != nil {
			return err
		}
	}
}

// isTemporary reports whether a refusal may be from a busy log, or a replica that is a moment behind.
func isTemporary(e *api.Error) bool {
	return e.Refusal.Code == refusal.NotFound || e.Status == http.StatusTooManyRequests || e.Status == http.StatusServiceUnavailable
}

// Head returns the log's latest head, unchecked.
func (c *Client) Head(ctx context.Context) (*api.Head, error) {
	return retry(ctx, c, func() (*api.Head, error) { return c.API.Head(ctx) })
}

// Lookup returns a listing and the head that the log says it is under, both unchecked.
func (c *Client) Lookup(ctx context.Context, q proof.Query) (*api.Lookup, error) {
	return retry(ctx, c, func() (*api.Lookup, error) { return c.API.Lookup(ctx, q) })
}

// Entries returns from 1 to n entries, unchecked, as their leaves and their extra data.
func (c *Client) Entries(ctx context.Context, start, n uint64) (leaves, extras [][]byte, _ error) {
	out, err := retry(ctx, c, func() (*api.Entries, error) { return c.API.Entries(ctx, start, start+n-1) })
	if err != nil {
		return nil, nil, err
	}
	if len(out.Entries) == 0 || uint64(len(out.Entries)) > n {
		return nil, nil, fmt.Errorf("%d entries came, not 1 to %d", len(out.Entries), n)
	}

	for _, e := range out.Entries {
		leaves = append(leaves, e.Leaf)
		extras = append(extras, e.Extra)
	}
	return leaves, extras, nil
}

// Extra returns the extra data of one entry, unchecked.
func (c *Client) Extra(ctx context.Context, index uint64) ([]byte, error) {
	_, extras, err := c.Entries(ctx, index, 1)
	if err != nil {
		return nil, err
	}
	return extras[0], nil
}

// Leaves returns leaves with their audit paths, and checks that they are under head.
func (c *Client) Leaves(ctx context.Context, head *proof.Head, indexes ...uint64) ([]evidence.Leaf, error) {
	var leaves []evidence.Leaf
	for chunk := range slices.Chunk(indexes, api.MaxLeaves) {
		out, err := retry(ctx, c, func() (*api.Leaves, error) { return c.API.Leaves(ctx, chunk, head.Size()) })
		if err != nil {
			return nil, err
		}
		if len(out.Leaves) != len(chunk) {
			return nil, fmt.Errorf("%d leaves came, not %d", len(out.Leaves), len(chunk))
		}

		for i, offered := range out.Leaves {
			leaf := evidence.Leaf{Index: chunk[i], Leaf: offered.Leaf, Path: offered.AuditPath}
			if _, err := leaf.Verify(head); err != nil {
				return nil, err
			}
			leaves = append(leaves, leaf)
		}
	}
	return leaves, nil
}

// Blob implements replay.Blobs.
func (c *Client) Blob(ctx context.Context, digest entry.Digest) (io.ReadCloser, error) {
	ctx, cancel := context.WithTimeout(ctx, blobTimeout)
	body, err := retry(ctx, c, func() (io.ReadCloser, error) { return c.API.Blob(ctx, digest) })
	if err == nil {
		return timedBody{ReadCloser: body, cancel: cancel}, nil
	}

	cancel()
	if refusal.CodeOf(err) == refusal.NotFound { // the log's own word, not a proxy's 404
		return nil, replay.ErrWithheld
	}
	return nil, err
}

// A timedBody releases its request's timer when it is closed.
type timedBody struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (b timedBody) Close() error {
	defer b.cancel()
	return b.ReadCloser.Close()
}
