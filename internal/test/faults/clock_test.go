//go:build unix

package faults

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ctstaple/ctstaple/internal/log/ctlog"
)

const year = 365 * 24 * time.Hour

func TestClockSteps(t *testing.T) {
	for step, why := range map[time.Duration]string{-time.Hour: "before the last head", time.Hour: "jumped", year: "jumped"} {
		t.Run(step.String(), func(t *testing.T) {
			s := newSite(t)
			c := new(clock)
			st := s.openStore(vfs.NewMem())
			r := s.mustOpen(ctlog.Config{Store: st, Clock: ctlog.Clock{Now: c.now}})
			s.write()

			c.set(step)
			// Not "expired", which a stapler would take as final.
			wantError(t, s.submit(t.Context(), s.issue()), "cannot answer at the moment")
			wantError(t, r.Ready(), why)
			if get(r, "/readyz").Code != http.StatusServiceUnavailable {
				t.Error("the log calls itself ready")
			}
			s.audit() // the last head is still served, and nothing has expired

			c.set(0)
			s.write()
			check(t, r.Ready())
			s.audit()
			check(t, s.verifyStore(st))
		})
	}
}

func TestSmallStepBackKeepsHeadsInOrder(t *testing.T) {
	s := newSite(t)
	c := new(clock)
	st := s.openStore(vfs.NewMem())
	r := s.mustOpen(ctlog.Config{Store: st, Clock: ctlog.Clock{Now: c.now}})
	s.write()
	before := r.Stats().HeadTime
	c.set(-20 * time.Second)
	s.write()
	if after := r.Stats().HeadTime; !after.After(before) {
		t.Errorf("a head of %v follows one of %v", after, before)
	}
	s.audit()
	check(t, s.verifyStore(st))
}

// A timed store keeps the true time.
type timed struct{ shared }

func (timed) Time(context.Context) (time.Time, error) { return time.Now(), nil }

func TestStartWithWrongClock(t *testing.T) {
	s := newSite(t)
	c := new(clock)
	st := s.openStore(vfs.NewMem())
	r := s.mustOpen(ctlog.Config{Store: st})
	s.write()
	r.Close()

	for step, why := range map[time.Duration]string{-time.Hour: "before the last head", year: "--accept-clock"} {
		c.set(step)
		_, err := s.open(ctlog.Config{Store: st, Clock: ctlog.Clock{Now: c.now}})
		wantError(t, err, why)
	}

	c.set(time.Hour)
	ahead := s.mustOpen(ctlog.Config{Store: timed{shared{newProxy(st, nil)}}, Clock: ctlog.Clock{Now: c.now}})
	wantError(t, ahead.Tick(t.Context()), "ahead of the database's")
	ahead.Close()

	r = s.mustOpen(ctlog.Config{Store: st})
	s.audit()
	r.Close()

	c.set(year)
	r = s.mustOpen(ctlog.Config{Store: st, Clock: ctlog.Clock{Now: c.now, AcceptGap: true}})
	if stats := r.Stats(); stats.Expired != 1 {
		t.Errorf("a year later, on the operator's word: %+v", stats)
	}
	check(t, s.verifyStore(st))
}
