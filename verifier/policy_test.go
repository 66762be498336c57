package verifier_test

import (
	"crypto/tls"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestBadConfig(t *testing.T) {
	log := logtest.New(t, logtest.Config{}).Identity()
	one := []*proof.Log{log}
	for says, cfg := range map[string]verifier.Config{
		"no log":          {},
		"is empty":        {Logs: []*proof.Log{log, nil}},
		"proof.ParseLog":  {Logs: []*proof.Log{{}}},
		"same ID":         {Logs: []*proof.Log{log, log}, MinLogs: 2},
		"MinLogs":         {Logs: one, MinLogs: 2},
		"MaxAge":          {Logs: one, MaxAge: -1},
		"PollRevocations": {Logs: one, PollRevocations: -1},
		"CacheBytes":      {Logs: one, CacheBytes: -1},
		"FetchTimeout":    {Logs: one, FetchTimeout: -1},
		"set Fetch":       {Logs: one, Submit: true},
		"set Report":      {Logs: one, ReportOnly: true},
		"MonitorURL":      {Logs: one, MonitorURL: "monitor.example"},
		`"*.a.example"`:   {Logs: one, Hosts: []string{"*.a.example"}},
		`"a.example:443"`: {Logs: one, Hosts: []string{"a.example:443"}},
		`"10.0.0.0/8"`:    {Logs: one, Hosts: []string{"10.0.0.0/8"}},
		`"" in Hosts`:     {Logs: one, Hosts: []string{""}},
	} {
		if _, err := verifier.New(cfg); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want an error with %s", err, says)
		}
	}
}

func TestTwoLogsOfThree(t *testing.T) {
	a := logtest.New(t, logtest.Config{})
	b, c := logtest.New(t, logtest.Config{Sibling: a}), logtest.New(t, logtest.Config{Sibling: a})
	v := newVerifier(t, a, verifier.Config{Logs: []*proof.Log{a.Identity(), b.Identity(), c.Identity()}, MinLogs: 2})
	cert := a.Issue(host)
	var staples [][]byte
	for _, log := range []*logtest.Log{a, b, c, c} {
		staples = append(staples, stapleOf(log, cert))
		a.Advance(time.Hour / 2)
	}
	wantErr(t, v.VerifyConnection(stateOf(cert, staples[2:]...)), verifier.ErrTooFewLogs) // one log twice
	verdict, err := v.Check(stateOf(cert, staples...))
	wantErr(t, err)
	if !verdict.ValidUntil.Equal(verdict.Staples[1].ValidUntil) {
		t.Errorf("valid until %v, want as long as the second freshest log", verdict.ValidUntil)
	}
	a.Advance(2*time.Hour + time.Minute) // a is out
	wantErr(t, v.VerifyConnection(stateOf(cert, staples...)))
	a.Advance(time.Hour / 2) // and b
	wantErr(t, v.VerifyConnection(stateOf(cert, staples...)), verifier.ErrTooFewLogs, verifier.ErrTooOld)
}

func TestPresence(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	peer := logtest.New(t, logtest.Config{Sibling: log})
	cert := log.Issue(host)
	staple, peers := stapleOf(log, cert), stapleOf(peer, cert)
	lax := newVerifier(t, log, verifier.Config{Logs: []*proof.Log{log.Identity(), peer.Identity()}})
	strict := newVerifier(t, log, verifier.Config{RequirePresence: true})
	wantErr(t, lax.VerifyConnection(stateOf(cert, edit(staple, compact))))
	wantErr(t, strict.VerifyConnection(stateOf(cert, edit(staple, compact))), verifier.ErrNoPresence)
	wantErr(t, strict.VerifyConnection(stateOf(cert, staple)))

	// Whatever the witness, and whatever another log says, the search tree's status decides.
	cs := stateOf(cert)
	client := logclient.New(log.Identity(), logclient.Config{Now: log.Now})
	id := must(client.Identify(t.Context(), cs.PeerCertificates))
	log.Revoke(cert)
	proofs := must(client.Status(t.Context(), id))
	revoked := edit(staple, func(s *x509ext.Staple) { s.Head, s.Presence = proofs.Head.Signed(), proofs.Presence })
	wantErr(t, lax.VerifyConnection(stateOf(cert, peers, revoked)), verifier.ErrRevoked)
}

func TestHostsInHandshakes(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{Hosts: []string{host}})
	server := newSlot(log.Issue(host, "www."+host, "bad"+host, "127.0.0.1")).serverConfig(log, tls.VersionTLS13)
	for name, want := range map[string][]error{
		host: {verifier.ErrNoStaple}, "WWW.Site.Example.": {verifier.ErrNoStaple}, "bad" + host: nil,
		"127.0.0.1": {verifier.ErrNoStaple}, // crypto/tls does not tell the hook
	} {
		base := clientConfig(log)
		base.ServerName = name
		hooked, bare := base.Clone(), &tls.Config{RootCAs: log.Roots(), ServerName: name, VerifyPeerCertificate: v.VerifyPeerCertificate}
		hooked.VerifyConnection = v.VerifyConnection
		for _, client := range []*tls.Config{hooked, v.TLSConfig(base)} {
			_, err := connect(client, server)
			wantErr(t, err, want...)
		}
		if want == nil {
			wantHandshake(t, v.TLSConfig(base), server, resumed)
		}
		_, err := connect(bare, server)
		wantErr(t, err, verifier.ErrNoStaple)
	}
}

func TestReport(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Issue(host)
	for _, reportOnly := range []bool{false, true} {
		var heard failures
		client := newVerifier(t, log, verifier.Config{ReportOnly: reportOnly, Report: heard.report}).TLSConfig(clientConfig(log))
		if _, err := connect(client, newSlot(cert).serverConfig(log, tls.VersionTLS13)); (err == nil) != reportOnly {
			t.Fatalf("with ReportOnly %v: %v", reportOnly, err)
		}
		wantHandshake(t, client, newSlot(log.Staple(cert, x509ext.X509)).serverConfig(log, tls.VersionTLS13), full)
		all := heard.all()
		if len(all) != 1 || all[0].Host != host || !all[0].Certificate.Equal(cert.Leaf) {
			t.Fatalf("reported %+v", all)
		}
		wantErr(t, all[0].Err, verifier.ErrNoStaple)
	}
}

func TestLinksNoServerCode(t *testing.T) {
	deps, err := exec.Command("go", "list", "-deps", ".").Output()
	if err != nil || !strings.Contains(string(deps), "ctstaple/proof") {
		t.Fatalf("go list: %v\n%s", err, deps)
	}
	for dep := range strings.Lines(string(deps)) {
		for _, banned := range []string{"caddy", "certmagic", "pebble", "pgx", "database/sql", "internal/store", "internal/log", "prometheus", "grpc", "quic-go"} {
			if strings.Contains(dep, banned) {
				t.Errorf("verifier links %s", dep)
			}
		}
	}
}
