package logtest_test

import (
	"crypto/tls"
	"errors"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// A verifier renews its proofs in the background as soon as it sees the clock move.
func TestNoRequestGetsAHeadFromBeforeAnAdvance(t *testing.T) {
	first := logtest.New(t, logtest.Config{})
	logtest.New(t, logtest.Config{Sibling: first})
	last := logtest.New(t, logtest.Config{Sibling: first})
	client := logclient.New(last.Identity(), logclient.Config{Now: last.Now})

	for range 20 {
		moved := last.Now().Add(9 * time.Hour)
		answered := make(chan error)
		go func() {
			for last.Now().Before(moved) {
				runtime.Gosched()
			}
			_, err := client.Head(t.Context())
			answered <- err
		}()
		first.Advance(9 * time.Hour)
		if err := <-answered; err != nil {
			t.Fatal(err)
		}
	}
}

func TestLifeOfACertificate(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	kept, revoked := log.Issue("a.example"), log.Issue("b.example")
	want := func(wantKept, wantRevoked proof.Status) {
		t.Helper()
		if a, b := log.Status(kept), log.Status(revoked); a != wantKept || b != wantRevoked {
			t.Fatalf("statuses are %v and %v, want %v and %v", a, b, wantKept, wantRevoked)
		}
	}
	want(proof.Unknown, proof.Unknown)
	log.Submit(kept)
	log.Submit(revoked)
	want(proof.Current, proof.Current)
	log.Revoke(revoked)
	log.Restart()
	want(proof.Current, proof.Revoked)
	log.Advance(91 * 24 * time.Hour)
	want(proof.Expired, proof.Revoked)
}

// A follower that is still running asks again as soon as its connection is closed.
func TestCleanupEndsWaitingRequests(t *testing.T) {
	outlived := make(chan bool, 1)
	t.Run("log", func(t *testing.T) {
		waiting := make(chan struct{})
		log := logtest.New(t, logtest.Config{Middleware: func(http.Handler) http.Handler {
			return http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				close(waiting)
				select {
				case <-r.Context().Done():
					outlived <- false
				case <-time.After(10 * time.Second):
					outlived <- true
				}
			})
		}})

		// With its body unread, this request does not notice that its connection has closed.
		go func() {
			resp, err := http.Post(log.Identity().URL(), "text/plain", strings.NewReader("unread"))
			if err == nil {
				resp.Body.Close()
			}
		}()
		<-waiting
	})
	if <-outlived {
		t.Error("the cleanup waited for a request to end by itself")
	}
}

func TestSiblingsShareACarrierAndAClock(t *testing.T) {
	a := logtest.New(t, logtest.Config{})
	b := logtest.New(t, logtest.Config{Sibling: a})
	a.Advance(24 * time.Hour)
	plain := a.Issue("a.example")
	cert := b.Staple(a.Staple(plain, x509ext.X509), x509ext.X509)
	if len(plain.Certificate) != 2 || len(cert.Certificate) != 3 {
		t.Fatalf("chains have %d and %d certificates, want 2 and 3", len(plain.Certificate), len(cert.Certificate))
	}
	staples, err := x509ext.FromCertificate(cert.Certificate[2])
	if err != nil || len(staples) != 2 {
		t.Fatalf("got %d staples, %v", len(staples), err)
	}
	for i, log := range []*logtest.Log{a, b} {
		staple, err := x509ext.Parse(staples[i])
		if err != nil || staple.Head.Log != log.Identity().ID().Hint() || time.Until(staple.Head.Time) < 23*time.Hour {
			t.Errorf("staple %d: head %+v, %v", i, staple.Head, err)
		}
	}
}

func TestCommittee(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := log.StartCommittee(2, 3)
	loaded, err := proof.LoadCommittee(committee.File())
	if err != nil {
		t.Fatal(err)
	}
	v, err := verifier.New(verifier.Config{Logs: []*proof.Log{log.Identity()}, Committees: []*proof.Committee{loaded}, Now: log.Now})
	if err != nil {
		t.Fatal(err)
	}
	handshake := func(cert tls.Certificate) error {
		client := v.TLSConfig(&tls.Config{RootCAs: log.Roots(), ServerName: "example.com", Time: log.Now})
		_, err := tlstest.Handshake(t, client, &tls.Config{Certificates: []tls.Certificate{cert}})
		return err
	}

	cert := log.Issue("example.com")
	if err := handshake(log.Staple(cert, x509ext.X509)); !errors.Is(err, verifier.ErrNotCosigned) {
		t.Errorf("the log's word alone: %v", err)
	}
	for member := range 3 {
		committee.Stop(member)
		log.Advance(5 * time.Hour)
		if err := handshake(committee.Staple(cert, x509ext.TLS)); err != nil {
			t.Errorf("without member %d: %v", member, err)
		}
		committee.Start(member)
	}

	committee.Revoke(cert)
	if status := log.Status(cert); status != proof.Revoked {
		t.Errorf("after the members have passed it on, the certificate is %v", status)
	}
}
