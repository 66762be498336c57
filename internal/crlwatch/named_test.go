package crlwatch_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/crlwatch"
	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/log/node"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/internal/test/crltest"
	"github.com/ctstaple/ctstaple/proof"
)

func (s *scene) follow(locations ...string) {
	s.log.Config.CRLs.Named = locations
	s.log.Restart()
	s.watcher().SetWait(interval)
}

func TestNamedFileIsFollowed(t *testing.T) {
	s := newScene(t, crlwatch.Policy{Require: true})
	early, late, good := s.ca.Issue("a.test"), s.ca.Issue("b.test"), s.ca.Issue("c.test")
	file := filepath.Join(t.TempDir(), "crls.pem")
	check(t, os.WriteFile(file, bundle(s.ca.CRL(early), s.root.CRL()), 0o600))
	s.follow(file)

	// The log meets the CA with this very certificate.
	crltest.Refused(t, s.log.Submit(early), refusal.Revoked, "revoked")
	s.log.Admit(late, good)

	next := bundle(s.ca.CRL(early, late), s.root.CRL())
	check(t, os.WriteFile(file, next[:len(next)/3], 0o600))
	s.after(0)
	s.expectMetric(`urls{state="failing"}`, "1")
	check(t, os.Remove(file))
	s.after(0)
	s.expectMetric(`urls{state="failing"}`, "1")

	check(t, os.WriteFile(file, next, 0o600))
	s.after(0)
	s.log.Expect(proof.Revoked, late)
	s.expectMetric(`urls{state="failing"}`, "0")
	if got := s.coverage(good); !got.Covered || got.CRLs[0].URL != "file crls.pem" || got.CRLs[0].Checked.IsZero() {
		t.Errorf("got %+v", got)
	}
}

func TestNamedURLMayBePrivate(t *testing.T) {
	s := newScene(t, crlwatch.Policy{Interval: interval})
	listed, good := s.ca.Issue("a.test"), s.ca.Issue("b.test")
	s.follow(s.URL("ca.crl?token=secret"), s.URL("root.crl"))
	s.log.Admit(listed, good)
	s.expectGap(good, `ca.crl": unexpected HTTP status 404`)

	// As step-ca does, the list names its own URL, which the certificates do not.
	s.Publish("ca.crl", s.ca.CRLWith(crltest.Shard(s.URL("ca.crl")), listed))
	s.after(interval)
	s.log.Expect(proof.Revoked, listed)
	if got := s.coverage(good); !got.Covered || got.CRLs[0].URL != s.URL("ca.crl") {
		t.Errorf("got %+v", got)
	}
	if got := s.health(); got.URLs != 2 || got.FailingURLs != 0 {
		t.Errorf("got %+v", got)
	}

	// Naming one private URL opens no other.
	other := s.ca.Issue("c.test", s.At("other.crl"))
	s.log.Admit(other)
	if n := s.Requests("other.crl"); n != 0 {
		t.Errorf("%d requests", n)
	}
}

func TestMistypedLocationStopsTheStart(t *testing.T) {
	s := newScene(t, crlwatch.Policy{})
	dir := logdir.Dir(t.TempDir())
	crltest.Must(dir.Init("http://log.test", s.root.Chain, logdir.DefaultValidFor))
	for location, want := range map[string]string{
		"ldap://ca.test/crl":               "not a plain http",
		filepath.Join(string(dir), "none"): "no such file",
		string(dir):                        "not a regular file",
	} {
		cfg := node.Config{Dir: dir, CRLs: crlwatch.Policy{Named: []string{location}}}
		if _, err := node.Open(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", location, err)
		}
	}
}
