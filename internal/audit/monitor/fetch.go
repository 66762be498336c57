package monitor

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

// retry repeats a request that met a busy log, or a replica that is a moment behind.
func retry[T any](ctx context.Context, m *Monitor, request func() (T, error)) (T, error) {
	for n := 0; ; n++ {
		out, err := request()
		e, refused := errors.AsType[*api.Error](err)
		if !refused || n == maxRetries || e.Refusal.Code != refusal.NotFound &&
			e.Status != http.StatusTooManyRequests && e.Status != http.StatusServiceUnavailable {
			return out, err
		}
		select {
		case <-ctx.Done():
			return out, ctx.Err()
		case <-time.After(min(maxRetryPause, max(e.RetryAfter, m.cfg.RetryPause<<n))):
		}
	}
}

// blob implements replay.Blobs.
func (m *Monitor) blob(ctx context.Context, digest entry.Digest) (io.ReadCloser, error) {
	ctx, cancel := context.WithTimeout(ctx, blobTimeout)
	body, err := retry(ctx, m, func() (io.ReadCloser, error) { return m.api.Blob(ctx, digest) })
	if err == nil {
		return timedBody{body, cancel}, nil
	}
	if cancel(); refusal.CodeOf(err) == refusal.NotFound { // the log's own word, not a proxy's 404
		return nil, replay.ErrWithheld
	}
	return nil, err
}

type timedBody struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (b timedBody) Close() error {
	defer b.cancel()
	return b.ReadCloser.Close()
}

// fetchLeaves asks the log for leaves, and checks that they are under head.
func (m *Monitor) fetchLeaves(ctx context.Context, head *proof.Head, indexes ...uint64) (leaves []evidence.Leaf, _ error) {
	for chunk := range slices.Chunk(indexes, api.MaxLeaves) {
		out, err := retry(ctx, m, func() (*api.Leaves, error) { return m.api.Leaves(ctx, chunk, head.Size()) })
		if err != nil {
			return nil, err
		} else if len(out.Leaves) != len(chunk) {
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

// prove returns leaves under the monitor's head. It needs the log only if it does not hold them.
func (m *Monitor) prove(ctx context.Context, indexes ...uint64) ([]evidence.Leaf, error) {
	if slices.ContainsFunc(indexes, func(index uint64) bool { return index >= m.Held }) {
		return m.fetchLeaves(ctx, m.head, indexes...)
	}
	lastPath, err := api.ParseHashes(m.Path)
	leaves := make([]evidence.Leaf, len(indexes))
	for i := 0; err == nil && i < len(indexes); i++ {
		leaves[i] = evidence.Leaf{Index: indexes[i], Path: api.FormatHashes(m.chron.ProveWithin(indexes[i], m.head.Size(), lastPath))}
		leaves[i].Leaf, err = m.heldLeaf(ctx, indexes[i])
	}
	return leaves, err
}

// lookup fetches a listing and the head that it claims to be under.
func (m *Monitor) lookup(ctx context.Context, q proof.Query) (*proof.Head, []byte, error) {
	out, err := retry(ctx, m, func() (*api.Lookup, error) { return m.api.Lookup(ctx, q) })
	if err != nil {
		return nil, nil, err
	}
	head, err := m.observe(ctx, out.Head)
	return head, out.Listing, err
}
