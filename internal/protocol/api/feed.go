package api

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
)

// MaxFeedWait is the longest that a log holds a request for its feed.
const MaxFeedWait = 20 * time.Second

// A FeedQuery asks for one part of the revocation feed.
type FeedQuery struct {
	// Start is the first entry to cover, if HasStart. Otherwise that is the first one dated later than After.
	Start    uint64
	HasStart bool

	// After is the time up to which the client needs nothing.
	After time.Time

	// Wait is how long the log may hold the request. It answers sooner if it has a revocation to
	// tell of, or a head dated Wait later than After.
	Wait time.Duration
}

// ParseFeedQuery reads what Client.Feed sends. Every parameter may be left out.
func ParseFeedQuery(query url.Values) (FeedQuery, error) {
	var start, after, wait uint64
	for _, parameter := range []struct {
		name  string
		value *uint64
	}{{"start", &start}, {"after", &after}, {"wait", &wait}} {
		if !query.Has(parameter.name) {
			continue
		}
		n, err := strconv.ParseUint(query.Get(parameter.name), 10, 62)
		if err != nil {
			return FeedQuery{}, refusal.Errorf(refusal.Malformed, "parameter %q must be a whole number", parameter.name)
		}
		*parameter.value = n
	}
	return FeedQuery{
		Start:    start,
		HasStart: query.Has("start"),
		After:    time.UnixMilli(int64(after)),
		Wait:     time.Duration(min(int64(wait), MaxFeedWait.Milliseconds())) * time.Millisecond,
	}, nil
}

// Feed fetches one signed part of the revocation feed.
func (c *Client) Feed(ctx context.Context, q FeedQuery) ([]byte, error) {
	query := url.Values{"after": number(uint64(max(q.After.UnixMilli(), 0)))}
	if q.HasStart {
		query["start"] = number(q.Start)
	}
	if q.Wait > 0 {
		query["wait"] = number(uint64(q.Wait.Milliseconds()))
	}
	return c.fetch(ctx, http.MethodGet, PathFeed, query, nil)
}
