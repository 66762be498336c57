package crlwatch_test

import (
	"crypto/x509"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
)

const interval = 15 * time.Minute

func fetching() crlwatch.Policy { return crlwatch.Policy{Interval: interval, AllowPrivate: true} }

// A scene is a log, and a root with an intermediate that root.crl covers.
type scene struct {
	*crltest.World
	tb       testing.TB
	log      *crltest.Log
	root, ca *crltest.Cert
}

func newScene(tb testing.TB, policy crlwatch.Policy) *scene {
	s := &scene{World: crltest.NewWorld(tb, time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)), tb: tb}
	s.root = s.Root("root")
	s.ca = s.root.Issue("ca", crltest.IsCA, s.At("root.crl"))
	s.Publish("root.crl", s.root.CRL())
	s.log = s.Log(node.Config{CRLs: policy}, s.root.Chain[0])
	s.watcher().SetWait(time.Minute) // however slow the machine
	return s
}

func (s *scene) watcher() *crlwatch.Watcher { return s.log.Node().CRLs }

// after moves the clock and lets the log do what has become due.
func (s *scene) after(d time.Duration) {
	s.tb.Helper()
	s.Advance(d)
	check(s.tb, s.log.Node().Log.Tick(s.tb.Context()))
	check(s.tb, s.watcher().CatchUp(s.tb.Context()))
}

func (s *scene) push(list []byte, issuer ...*crltest.Cert) *api.CRLReceipt {
	s.tb.Helper()
	receipt, err := s.log.Push(list, issuer...)
	check(s.tb, err)
	return receipt
}

func (s *scene) coverage(c *crltest.Cert) *api.Coverage {
	return crltest.Must(s.log.API.Coverage(s.tb.Context(), c.ID()))
}

func (s *scene) health() *api.CRLHealth { return crltest.Must(s.log.API.CRLHealth(s.tb.Context())) }

func (s *scene) expectMetric(series, want string) {
	s.tb.Helper()
	if got := s.log.Metric("ctstaple_log_crl_" + series); got != want {
		s.tb.Errorf("%s is %q, want %q", series, got, want)
	}
}

func check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func withReason(code int) func(*x509.RevocationList) {
	return func(l *x509.RevocationList) { l.RevokedCertificateEntries[0].ReasonCode = code }
}

func (s *scene) expectGap(c *crltest.Cert, why string) {
	s.tb.Helper()
	if got := s.coverage(c); got.Covered || !strings.Contains(got.Why, why) {
		s.tb.Errorf("got %+v, want a gap that says %q", got, why)
	}
}
