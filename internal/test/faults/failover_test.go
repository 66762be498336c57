//go:build unix

package faults

import (
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/pgtest"
)

func TestFailoverLosesNothingAcknowledged(t *testing.T) {
	primary := pgtest.New(t)
	url := primary.NewDatabase()
	standby := primary.Standby()
	primary.RequireStandby(true)
	s := newSite(t)
	both := strings.Replace(url, primary.Addr, primary.Addr+","+standby.Addr, 1)
	a, b := s.startReplica(both), s.startReplica(both)
	s.route(a, b)
	stop := s.load()
	s.awaitWrites(30, time.Minute)

	// The standby is cut off, and a restart of the primary shows the commits that were waiting for it.
	standby.Crash()
	primary.Await(url, `SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event = 'SyncRep'`)
	primary.Crash()
	primary.Start()
	eventually(t, "the replicas to pause", time.Minute, func() bool { return !a.ready() && !b.ready() })
	retried := s.issue()
	for range 2 {
		wantError(t, s.submit(t.Context(), retried), "cannot answer")
	}

	primary.Crash()
	standby.Start()
	standby.Promote()
	t.Logf("writes resumed after %v", s.awaitWrites(fresh, time.Minute))

	// A second failover strikes with no warning.
	primary, url = standby, strings.Replace(url, primary.Addr, standby.Addr, 1)
	standby = primary.Standby()
	primary.RequireStandby(true)
	both = strings.Replace(url, primary.Addr, primary.Addr+","+standby.Addr, 1)
	c, d := s.startReplica(both), s.startReplica(both)
	s.route(a, b, c, d)
	s.awaitWrites(30, time.Minute)
	primary.Crash()
	s.route(c, d)
	standby.Promote()
	standby.RequireStandby(false)
	t.Logf("writes resumed after %v", s.awaitWrites(fresh, time.Minute))
	stop()
	s.settle(standby, both, c, d)
}

func behindBouncer(s *site, cluster *pgtest.Cluster, url string) {
	url = cluster.Bouncer(url)
	for range 2 { // the second run meets the first one's server connections
		a, b := s.startReplica(url), s.startReplica(url)
		s.route(a, b)
		stop := s.load()
		s.awaitWrites(40, time.Minute)
		stop()
		s.settle(cluster, url, a, b)
		for _, p := range []*process{a, b} {
			p.stop()
			if strings.Contains(p.logs.String(), "PostgreSQL") {
				s.t.Errorf("a replica had trouble: %s", &p.logs)
			}
		}
	}
}
