//go:build unix

package faults

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/revfeed"
	"github.com/ctstaple/ctstaple/internal/test/pgtest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
)

func (s *site) follow(cfg revfeed.Config) *revfeed.Follower {
	cfg.Log = s.identity
	cfg.ClockTolerance = time.Minute
	follower := revfeed.New(cfg)
	ctx, stop := context.WithCancel(s.t.Context())
	var running sync.WaitGroup
	running.Go(func() { follower.Run(ctx) })
	s.t.Cleanup(func() {
		stop()
		running.Wait()
	})
	return follower
}

func TestFeedRunsUnbrokenAcrossReplicas(t *testing.T) {
	s := newSite(t)
	disk := s.openStore(vfs.NewMem())
	a := s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, nil)}})
	b := s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, nil)}})
	c := s.mustOpen(ctlog.Config{Store: shared{newProxy(disk, nil)}})
	s.route(a, b, c)
	since := time.Now().Add(-time.Minute)
	follower := s.follow(revfeed.Config{Report: func(err error) { t.Error(err) }})

	for range 6 {
		s.revokeAndHear([]*revfeed.Follower{follower})
	}
	if _, _, ok := follower.Vouch(s.issue().ID, since); !ok {
		t.Error("the feed does not vouch")
	}
}

// followReplicas revokes at a replica that the follower never asks, and stops the one that it does.
func followReplicas(s *site, _ *pgtest.Cluster, url string) {
	writer := s.startReplica(url)
	since := time.Now().Add(-time.Minute)
	var reader atomic.Pointer[process]
	var followers []*revfeed.Follower
	for _, stop := range []func(*process){(*process).stop, (*process).kill} {
		reader.Store(s.startReplica(url))
		s.route(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == api.PathFeed {
				reader.Load().ServeHTTP(w, r)
			} else {
				writer.ServeHTTP(w, r)
			}
		}))
		followers = append(followers, s.follow(revfeed.Config{}))
		for range 3 {
			s.revokeAndHear(followers)
		}
		stop(reader.Load())
	}

	s.route(writer)
	s.revokeAndHear(followers)
	for _, follower := range followers {
		if _, _, ok := follower.Vouch(s.issue().ID, since); !ok {
			s.t.Error("the feed does not vouch")
		}
	}
}

func (s *site) revokeAndHear(followers []*revfeed.Follower) {
	s.t.Helper()
	gone := s.issue()
	check(s.t, s.submit(s.t.Context(), gone))
	check(s.t, s.revoke(s.t.Context(), gone, proof.Withdrawn))
	for _, follower := range followers {
		took := eventually(s.t, "the revocation", time.Minute, func() bool { return follower.Revoked(gone.ID) })
		s.t.Logf("heard after %v", took)
	}
}

// A log that is restored with its anchor, and that nobody shows a later head, starts a second history.
func TestFollowerStartsOverWhenTheLogLosesEntries(t *testing.T) {
	s := newSite(t)
	s.mustOpen(ctlog.Config{Store: s.openStore(vfs.NewMem()), Anchor: noAnchor{}})
	s.write()
	lost := s.issue()
	check(t, s.revoke(t.Context(), lost, proof.Withdrawn))
	follower := s.follow(revfeed.Config{Interval: 5 * time.Millisecond})
	eventually(t, "the first revocation", time.Minute, func() bool { return follower.Revoked(lost.ID) })

	restored := s.mustOpen(ctlog.Config{Store: s.openStore(vfs.NewMem()), Anchor: noAnchor{}})
	s.client = logclient.New(s.identity, logclient.Config{})
	s.route(restored)
	gone := s.issue()
	check(t, s.revoke(t.Context(), gone, proof.Withdrawn))
	eventually(t, "a revocation at an index already passed", time.Minute, func() bool { return follower.Revoked(gone.ID) })
	if !follower.Revoked(lost.ID) {
		t.Error("the follower forgot what the log lost")
	}
}

type noAnchor struct{}

func (noAnchor) Load() ([]proof.SignedHead, error) { return nil, nil }
func (noAnchor) Save(proof.SignedHead) error       { return nil }
