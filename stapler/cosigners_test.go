package stapler_test

import (
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
)

// These tests have real cosigners. Those in committee_test.go have stubs, which can lie.

func TestRotationNeedsNoOutage(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("site.example")
	retiring := r.StartCommittee(2, 2)
	old, next := retiring.Identity(), r.StartCommittee(2, 3).Identity()
	s := r.stapler(under(old))
	r.visitWith(requiring(old), s, cert, nil)
	reconfigure := func(committees ...*proof.Committee) {
		heir := r.stapler(under(committees...))
		heir.Inherit(s)
		s.Close()
		s = heir
	}

	reconfigure(old, next)
	r.visitWith(requiring(old), s, cert, nil)
	r.awaitCosigned(s, 1)
	for range 2 {
		r.visitWith(requiring(old), s, cert, nil)
		r.visitWith(requiring(next), s, cert, nil)
		r.Advance(3 * time.Hour)
		refresh(t, s)
		wantStaples(t, s, cert, 1)
	}

	// The old members may even go before the server is told.
	retiring.Stop(0)
	r.Advance(5 * time.Hour)
	wantNoQuorum(t, s)
	r.visitWith(requiring(old, next), s, cert, nil)
	reconfigure(next)
	r.visitWith(requiring(next), s, cert, nil)
	r.visitWith(requiring(old), s, cert, verifier.ErrNotCosigned)
}

func TestRevocationThatTheLogNeverHearsOf(t *testing.T) {
	r := newRig(t, logtest.Config{})
	cert := r.Issue("site.example")
	committee := r.StartCommittee(2, 3)
	cfg := under(committee.Identity())
	cfg.RefreshInterval = 50 * time.Millisecond
	s := r.stapler(cfg)
	r.visitWith(requiring(committee.Identity()), s, cert, nil)

	r.spoil(down)
	committee.Revoke(cert)
	r.awaitEvents(stapler.EventRevoked, 1)
	r.visit(s, cert, verifier.ErrNoStaple)
	if status := r.Status(cert); status != proof.Current {
		t.Errorf("the log has it as %v", status)
	}
}
