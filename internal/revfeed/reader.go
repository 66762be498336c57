package revfeed

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// transferTimeout is how long a part may take to arrive, once the log has stopped holding the request.
const transferTimeout = 10 * time.Second

// errNoFeed means that the log is from before the feed, or that a proxy does not pass the route.
var errNoFeed = errors.New("the log has no revocation feed")

// An update is what one answer of the log told.
type update struct {
	revoked []proof.CertID // those that are new
	time    time.Time      // by the log's clock
	more    bool           // the log may have more to tell at once
}

// A feedReader reads the parts of the feed into memory, in order. One goroutine uses it.
type feedReader struct {
	log    *proof.Log
	api    *api.Client
	memory *memory
	keep   time.Duration
	now    func() time.Time

	position *proof.FeedPosition // where the last part ended; nil if a new run must begin
}

// next reads one part. The log may hold the request for up to wait.
func (r *feedReader) next(ctx context.Context, wait time.Duration) (update, error) {
	q := api.FeedQuery{After: r.now().Add(-r.keep)}
	if r.position != nil {
		q = api.FeedQuery{Start: r.position.Size, HasStart: true, After: r.position.Time, Wait: wait}
	}
	part, err := r.fetch(ctx, q)
	if refusal.CodeOf(err) == refusal.NotFound {
		r.position = nil // the log has lost entries, and will put others in their place
	}
	if err != nil {
		return update{}, err
	}

	// What the log has signed as revoked is revoked, even if this is not the part asked for.
	u := update{time: part.End.Time, more: len(part.IDs) == proof.MaxFeedIDs}
	u.revoked = r.memory.add(part.IDs, part.End.Time.Add(time.Millisecond))

	switch {
	case r.position == nil && part.Start.Time.After(q.After):
		return u, fmt.Errorf("the feed has a gap: it begins after %s, not %s",
			part.Start.Time.Format(time.RFC3339), q.After.UTC().Format(time.RFC3339))
	case r.position == nil:
		r.memory.beginRun(period{after: part.Start.Time, through: part.End.Time})
	case part.Follows(*r.position):
		r.memory.extendRun(part.End.Time)
	default:
		r.position = nil
		return u, fmt.Errorf("the feed has a gap: a part from entry %d does not follow the one that ended at %d", part.Start.Size, q.Start)
	}
	r.position = new(part.End)
	return u, nil
}

func (r *feedReader) fetch(ctx context.Context, q api.FeedQuery) (*proof.FeedPart, error) {
	ctx, cancel := context.WithTimeout(ctx, q.Wait+transferTimeout)
	defer cancel()
	encoded, err := r.api.Feed(ctx, q)
	if isUnknownRoute(err) {
		return nil, errNoFeed
	}
	if err != nil {
		return nil, err
	}
	return r.log.VerifyFeedPart(encoded)
}

func isUnknownRoute(err error) bool {
	e, answered := errors.AsType[*api.Error](err)
	return answered && e.Refusal.Code == "" &&
		(e.Status == http.StatusNotFound || e.Status == http.StatusForbidden || e.Status == http.StatusMethodNotAllowed)
}
