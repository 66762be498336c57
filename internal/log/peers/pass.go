package peers

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/store"
)

const (
	maxRetries  = 1 << 16 // entries set aside
	maxFailures = 16      // in one pass, of new entries and again of those set aside
)

// A cursor is how far a peer has been followed. Replicas may overwrite each other's: any cursor is
// true, and going over an entry twice changes nothing.
type cursor struct {
	Next  uint64   `json:"next"`
	Retry []uint64 `json:"retry,omitempty"` // entries before Next that failed, but may yet succeed
}

// cursorKey depends on the roots, so that a new root has the entries that were foreign read again.
func (f *follower) cursorKey(roots *chain.Roots) string {
	ders := chain.Chain(roots.Certificates()).Raw()
	slices.SortFunc(ders, bytes.Compare)
	digest := sha256.Sum256(bytes.Join(ders, nil))
	return fmt.Sprintf("peer/%v/%x", f.peer.ID(), digest[:8])
}

// A pass reads a peer's news once.
type pass struct {
	*follower
	roots *chain.Roots
	relay *crlwatch.Relay

	key    string
	cursor cursor
	stored []byte

	page  []api.Entry // the last that was fetched
	start uint64      // of page

	lastAuthority []byte // which many entries in a row may share
}

func (f *follower) pass(ctx context.Context) (err error) {
	p := &pass{follower: f, roots: f.cfg.Roots(), relay: f.cfg.CRLs.NewRelay(f.api.Blob)}
	p.key = f.cursorKey(p.roots)
	p.stored, err = f.cfg.Store.Get(ctx, p.key)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return err
	}
	if err := json.Unmarshal(p.stored, &p.cursor); err != nil {
		p.cursor = cursor{} // starting over is always safe
	}
	// The list of revocations is not signed. The head keeps a false answer from moving the cursor
	// past entries that are yet to come.
	head, err := f.client.Head(ctx)
	if err != nil {
		return err
	}
	waiting := len(p.cursor.Retry)
	advanceErr := p.advance(ctx, head.Size())
	retryErr := p.retry(ctx, waiting)
	return errors.Join(advanceErr, retryErr, p.save(ctx))
}

func (p *pass) save(ctx context.Context) error {
	p.metrics.waiting.WithLabelValues(p.peer.URL()).Set(float64(len(p.cursor.Retry)))
	encoded, err := json.Marshal(p.cursor)
	if err != nil || bytes.Equal(encoded, p.stored) {
		return err
	}
	p.stored = encoded
	return p.cfg.Store.Put(ctx, p.key, encoded)
}

// advance reads the entries before size. One that fails is set aside, and holds up no other.
func (p *pass) advance(ctx context.Context, size uint64) (failure error) {
	for failures := 0; p.cursor.Next < size; {
		news, err := p.api.Revocations(ctx, p.cursor.Next)
		if err != nil {
			return err
		}
		if news.Next <= p.cursor.Next {
			return fmt.Errorf("the peer has %d entries, but lists none from %d on", size, p.cursor.Next)
		}
		for i, index := range news.Indexes {
			if index < p.cursor.Next || index >= size {
				continue
			}
			if err := p.try(ctx, index, runEnd(news.Indexes[i:])); err != nil {
				failure = err
				failures++
				if failures > maxFailures || len(p.cursor.Retry) >= maxRetries || ctx.Err() != nil {
					return err
				}
				p.cursor.Retry = append(p.cursor.Retry, index)
			}
			p.cursor.Next = index + 1
		}
		p.cursor.Next = max(p.cursor.Next, min(news.Next, size))
		if err := p.save(ctx); err != nil {
			return err
		}
	}
	p.metrics.reached.WithLabelValues(p.peer.URL()).Set(float64(p.cfg.Log.Now().Unix()))
	return failure
}

// runEnd returns the last of the consecutive numbers that indexes starts with.
func runEnd(indexes []uint64) uint64 {
	n := 1
	for n < len(indexes) && indexes[n] == indexes[n-1]+1 {
		n++
	}
	return indexes[n-1]
}

// retry tries the first n entries that were set aside. One that fails again goes to the back.
func (p *pass) retry(ctx context.Context, n int) (failure error) {
	for failures := 0; n > 0 && failures < maxFailures; n-- {
		index := p.cursor.Retry[0]
		p.cursor.Retry = p.cursor.Retry[1:]
		if err := p.try(ctx, index, index); err != nil {
			failure = err
			failures++
			p.cursor.Retry = append(p.cursor.Retry, index)
		}
	}
	return failure
}

// try deals with one entry, and fetches those up to last along with it. It returns an error only
// if trying again may help.
func (p *pass) try(ctx context.Context, index, last uint64) error {
	result := "applied"
	e, err := p.entry(ctx, index, last)
	if err == nil {
		err = p.apply(ctx, e)
	}
	switch {
	case errors.Is(err, errForeign):
		result, err = "foreign", nil
	case errors.Is(err, errInvalid):
		p.logger.Warn("a peer's revocation is passed over", "entry", index, "cause", err)
		result, err = "invalid", nil
	case err != nil:
		result, err = "failed", fmt.Errorf("entry %d: %w", index, err)
	}
	p.metrics.entries.WithLabelValues(p.peer.URL(), result).Inc()
	return err
}

func (p *pass) entry(ctx context.Context, index, last uint64) (api.Entry, error) {
	if index < p.start || index-p.start >= uint64(len(p.page)) {
		page, err := p.api.Entries(ctx, index, last)
		if err != nil {
			return api.Entry{}, err
		}
		if len(page.Entries) == 0 {
			return api.Entry{}, errors.New("the peer sent no entry")
		}
		p.start = index
		p.page = page.Entries
	}
	return p.page[index-p.start], nil
}
