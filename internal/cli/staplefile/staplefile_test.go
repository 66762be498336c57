package staplefile

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/certfile"
	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/internal/pki/testca"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/x509ext"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A flakyLog can be taken down, or made to keep every request waiting.
type flakyLog struct {
	*logtest.Log
	down, hung atomic.Bool
}

func newLog(t *testing.T, cfg logtest.Config) *flakyLog {
	l := new(flakyLog)
	cfg.Middleware = func(log http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			for l.hung.Load() && t.Context().Err() == nil {
				time.Sleep(10 * time.Millisecond)
			}
			if l.down.Load() {
				w.WriteHeader(http.StatusBadGateway)
			} else {
				log.ServeHTTP(w, r)
			}
		})
	}
	l.Log = logtest.New(t, cfg)
	return l
}

func newFile(t *testing.T, rewriteAfter time.Duration, logs ...*flakyLog) *File {
	f := &File{Path: filepath.Join(t.TempDir(), "stapled.pem"), Now: logs[0].Now, RewriteAfter: rewriteAfter}
	for _, log := range logs {
		f.Logs = append(f.Logs, logclient.New(log.Identity(), logclient.Config{Now: log.Now}))
	}
	return f
}

func parse(t *testing.T, cert tls.Certificate) []*x509.Certificate {
	certs, err := chain.Parse(cert.Certificate)
	check(t, err)
	return certs
}

func readCerts(path string) ([]*x509.Certificate, error) {
	file, err := certfile.Read(path, certfile.Options{})
	if err != nil {
		return nil, err
	}
	return file.Certificates()
}

func wantFile(t *testing.T, f *File, want []*x509.Certificate, staples int) {
	t.Helper()
	got, err := readCerts(f.Path)
	check(t, err)
	carried, err := x509ext.FromCertificate(got[len(got)-1].Raw)
	check(t, err)
	if len(carried) > 0 {
		got = got[:len(got)-1]
	}
	if len(carried) != staples || !slices.EqualFunc(got, want, (*x509.Certificate).Equal) {
		t.Fatalf("the file has %d certificates and %d staples, want %d and %d", len(got), len(carried), len(want), staples)
	}
}

func TestWritesInAValidity(t *testing.T) {
	for rewriteAfter, want := range map[time.Duration]int{0: 48, time.Hour: 4} {
		log := newLog(t, logtest.Config{})
		f := newFile(t, rewriteAfter, log)
		certs := parse(t, log.Issue("a.example"))
		writes := 0
		for range 48 {
			update, err := f.Update(t.Context(), certs)
			check(t, err)
			if update.Written {
				writes++
			}
			log.Advance(5 * time.Minute)
		}
		if writes != want {
			t.Errorf("RewriteAfter %v: %d writes in four hours, want %d", rewriteAfter, writes, want)
		}
	}
}

func TestChangeIsWrittenAtOnceHoweverYoungTheStaple(t *testing.T) {
	log := newLog(t, logtest.Config{})
	second := newLog(t, logtest.Config{Sibling: log.Log})
	f := newFile(t, time.Hour, log, second)
	cert := log.Issue("a.example")
	second.down.Store(true)

	for _, step := range []struct {
		what    string
		change  func()
		staples int
	}{
		{"the first staple", func() {}, 1},
		{"another log's staple", func() { second.down.Store(false) }, 2},
		{"another form", func() { f.Compact = true }, 2},
		{"a renewal", func() { cert = log.Issue("a.example") }, 2},
		{"a deleted file", func() { check(t, os.Remove(f.Path)) }, 2},
		{"a revocation", func() { log.Revoke(cert) }, 0},
	} {
		step.change()
		for _, wantWritten := range []bool{true, false} {
			log.Advance(time.Minute)
			update, err := f.Update(t.Context(), parse(t, cert))
			if update.Written != wantWritten || wantWritten && update.Staples != step.staples || errors.Is(err, ErrNotCurrent) != (step.staples == 0) {
				t.Fatalf("%s: got %+v, %v; want written %v", step.what, update, err, wantWritten)
			}
		}
	}
	wantFile(t, f, parse(t, cert), 0)
}

// stapledFile returns a file with a new certificate and each log's staple for it.
func stapledFile(t *testing.T, logs ...*flakyLog) (*File, tls.Certificate) {
	f := newFile(t, 0, logs...)
	cert := logs[0].Issue("a.example")
	_, err := f.Update(t.Context(), parse(t, cert))
	check(t, err)
	return f, cert
}

func TestRevocationOutlastsTheLogThatProvedIt(t *testing.T) {
	log := newLog(t, logtest.Config{})
	unaware := newLog(t, logtest.Config{Sibling: log.Log})
	f, cert := stapledFile(t, log, unaware)
	certs := parse(t, cert)

	log.Revoke(cert)
	for _, down := range []bool{false, true} {
		log.down.Store(down)
		if _, err := f.Update(t.Context(), certs); !errors.Is(err, ErrNotCurrent) {
			t.Errorf("log down %v: %v", down, err)
		}
		wantFile(t, f, certs, 0)
	}

	log.down.Store(false)
	update, err := f.Update(t.Context(), parse(t, log.Issue("a.example")))
	if err != nil || update.Staples != 2 {
		t.Errorf("its successor has %d staples, %v", update.Staples, err)
	}
}

func TestRevocationDoesNotWaitForAHungLog(t *testing.T) {
	hanging := newLog(t, logtest.Config{})
	healthy := newLog(t, logtest.Config{Sibling: hanging.Log})
	f, cert := stapledFile(t, hanging, healthy)
	certs := parse(t, cert)

	hanging.hung.Store(true)
	healthy.Revoke(cert)
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second) // less than a request's own limit
	defer cancel()
	_, err := f.Update(ctx, certs)
	if !errors.Is(err, ErrNotCurrent) || strings.Contains(err.Error(), hanging.Identity().URL()+":") {
		t.Errorf("got %v", err)
	}
	wantFile(t, f, certs, 0)
}

func TestUnwrittenStapleCarriesThroughAnOutage(t *testing.T) {
	log := newLog(t, logtest.Config{})
	f := newFile(t, time.Hour, log)
	certs := parse(t, log.Issue("a.example"))
	first, err := f.Update(t.Context(), certs)
	check(t, err)
	log.Advance(50 * time.Minute)
	_, err = f.Update(t.Context(), certs)
	check(t, err)

	log.down.Store(true)
	log.Advance(15 * time.Minute)
	update, err := f.Update(t.Context(), certs)
	if err == nil || !update.Written || update.ValidUntil.Sub(first.ValidUntil) < 49*time.Minute {
		t.Fatalf("got %+v, %v, after %+v", update, err, first)
	}
	log.Advance(2 * time.Hour)
	if update, _ := f.Update(t.Context(), certs); update.Written {
		t.Error("the same staple was written again")
	}
	wantFile(t, f, append(certs, log.Root()), 1)

	log.Advance(2 * time.Hour)
	_, _ = f.Update(t.Context(), certs) // the log is still down
	wantFile(t, f, certs, 0)
}

func TestServerCanStartWhateverTheLogSays(t *testing.T) {
	log := newLog(t, logtest.Config{})
	revoked := log.Issue("revoked.example")
	log.Revoke(revoked)
	foreign := logtest.New(t, logtest.Config{}).Issue("foreign.example")
	for i, cert := range []tls.Certificate{revoked, foreign, log.Issue("down.example")} {
		log.down.Store(i == 2)
		f := newFile(t, 0, log)
		if update, err := f.Update(t.Context(), parse(t, cert)); err == nil || !update.Written {
			t.Errorf("%s: got %+v, %v", cert.Leaf.DNSNames[0], update, err)
		}
		wantFile(t, f, parse(t, cert), 0)
	}
}

func TestRenewalDoesNotWaitForAHungLog(t *testing.T) {
	log := newLog(t, logtest.Config{})
	f := newFile(t, 0, log)
	_, err := f.Update(t.Context(), parse(t, log.Issue("a.example")))
	check(t, err)

	renewed := parse(t, log.Issue("a.example"))
	log.hung.Store(true)
	done := make(chan error)
	go func() {
		_, err := f.Update(t.Context(), renewed)
		done <- err
	}()
	tlstest.Eventually(t, "the plain chain", func() bool {
		certs, _ := readCerts(f.Path)
		return slices.EqualFunc(certs, renewed, (*x509.Certificate).Equal)
	})
	log.hung.Store(false)
	check(t, <-done)
	wantFile(t, f, append(renewed, log.Root()), 1)
}

func TestRootIsAddedOnceAndOnlyIfGenuine(t *testing.T) {
	log := newLog(t, logtest.Config{})
	certs := parse(t, log.Issue("a.example"))
	withRoot := append(slices.Clip(certs), log.Root())
	for _, given := range [][]*x509.Certificate{certs, withRoot} {
		f := newFile(t, 0, log)
		_, err := f.Update(t.Context(), given)
		check(t, err)
		wantFile(t, f, withRoot, 1)
	}

	root := log.Root()
	if rootOf(certs[1], []*x509.Certificate{root}, root.NotAfter.Add(time.Second)) != nil {
		t.Error("an expired root was chosen")
	}

	// This log's anchor is the intermediate, which is not self-signed.
	ca, err := testca.New(time.Now)
	check(t, err)
	cert, err := ca.Sign(ca.Template("b.example"), testca.NewKey())
	check(t, err)
	certs = parse(t, cert)
	f := newFile(t, 0, newLog(t, logtest.Config{Roots: certs[1:]}))
	for _, wantWarning := range []bool{true, false} {
		update, err := f.Update(t.Context(), certs[:1])
		check(t, err)
		if (update.Warning != nil) != wantWarning {
			t.Errorf("the warning is %v", update.Warning)
		}
		wantFile(t, f, certs[:1], 1)
	}
}

func TestRenewalIsNoticedHoweverItIsWritten(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	dir := t.TempDir()
	path := filepath.Join(dir, "fullchain.pem")
	spare := filepath.Join(dir, "spare")
	issue := func(path string) {
		check(t, os.WriteFile(path, certfile.EncodeChain(log.Issue("a.example").Certificate), 0o600))
	}
	issue(path)

	for _, step := range []struct {
		what    string
		change  func()
		renewed bool
	}{
		{"renamed over", func() {
			issue(spare)
			check(t, os.Rename(spare, path))
		}, true},
		{"given its root", func() {
			data, err := os.ReadFile(path)
			check(t, err)
			check(t, os.WriteFile(path, bytes.Join([][]byte{data, certfile.EncodeChain([][]byte{log.Root().Raw})}, nil), 0o600))
		}, false},
		{"emptied", func() { check(t, os.Truncate(path, 0)) }, false},
		{"written in place", func() { issue(path) }, true},
		{"deleted", func() { check(t, os.Remove(path)) }, false},
		{"made a link", func() {
			issue(spare)
			check(t, os.Symlink(spare, path))
		}, true},
		{"rewritten behind the link", func() {
			issue(spare + "2")
			check(t, os.Rename(spare+"2", spare))
		}, true},
	} {
		source := &Source{Path: path, Parse: readCerts}
		_, _ = source.Read() // some steps leave no chain
		step.change()

		patience := 50 * time.Millisecond
		if step.renewed {
			patience = time.Minute
		}
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		source.AwaitRenewal(ctx, time.Millisecond)
		if noticed := ctx.Err() == nil; noticed != step.renewed {
			t.Errorf("%s: noticed is %v", step.what, noticed)
		}
		cancel()
	}
}
