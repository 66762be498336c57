package verifier_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/logdir"
	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

// twoOfThree is a quorum of the committees in these tests.
const twoOfThree = 0b101

func newCommittee(tb testing.TB, log *logtest.Log) *cosigntest.Committee {
	return cosigntest.New(tb, log.Identity(), 2, 3)
}

func under(committees ...*cosigntest.Committee) verifier.Config {
	var cfg verifier.Config
	for _, c := range committees {
		cfg.Committees = append(cfg.Committees, c.Committee)
	}
	return cfg
}

func idOf(cert tls.Certificate) proof.CertID {
	return must(proof.NewCertID(cert.Leaf, must(x509.ParseCertificate(cert.Certificate[1]))))
}

// cosigned logs cert, and returns its encoded staple with a quorum of each committee.
func cosigned(log *logtest.Log, cert tls.Certificate, committees ...*cosigntest.Committee) []byte {
	return edit(stapleOf(log, cert), func(s *x509ext.Staple) {
		for _, c := range committees {
			s.Cosignatures = append(s.Cosignatures, c.Sign(s.Head, idOf(cert), twoOfThree))
		}
	})
}

// carrying returns a copy of cert that presents the staples.
func carrying(cert tls.Certificate, carrier x509ext.Carrier, staples ...[]byte) tls.Certificate {
	if carrier == x509ext.X509 {
		cert.Certificate = append(slices.Clip(cert.Certificate), must(x509ext.NewCertificate(staples)))
		return cert
	}
	for _, staple := range staples {
		cert.SignedCertificateTimestamps = append(slices.Clip(cert.SignedCertificateTimestamps), x509ext.NewSCT(staple))
	}
	return cert
}

func TestCommitteeThroughEveryHook(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := newCommittee(t, log)
	v := newVerifier(t, log, under(committee))
	cert := log.Issue(host, "127.0.0.1")
	good, bare := cosigned(log, cert, committee), stapleOf(log, cert)

	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		try := func(staple []byte, want ...error) {
			presented := carrying(cert, carrier, staple)
			cs := stateOf(presented)
			wantErr(t, v.VerifyConnection(cs), want...)
			wantGet(t, newClient(t, v, baseTransport(log, 2)), newSite(t, log, version, presented).url, want...)
			if carrier == x509ext.X509 {
				wantErr(t, v.VerifyPeerCertificate(presented.Certificate, cs.VerifiedChains), want...)
			}

			pairs := [][2]*tls.Config{{v.TLSConfig(clientConfig(log)), newSlot(presented).serverConfig(log, version)}}
			if carrier == x509ext.X509 || version == tls.VersionTLS13 {
				client, server := mutualConfigs(log, version, newSlot(presented))
				pairs = append(pairs, [2]*tls.Config{client, v.ServerTLSConfig(server)})
			}
			for _, pair := range pairs {
				_, err := connect(pair[0], pair[1])
				wantErr(t, err, want...)
				if err == nil {
					wantHandshake(t, pair[0], pair[1], resumed)
				}
			}
		}
		try(bare, verifier.ErrNotCosigned)
		try(good)
		try(bare, verifier.ErrNotCosigned)
	})
}

func TestUncosignedSessionIsNotResumed(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := newCommittee(t, log)
	lax, strict := newVerifier(t, log, verifier.Config{}), newVerifier(t, log, under(committee))
	cert := log.Issue(host)

	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		peer := newSlot(carrying(cert, carrier, stapleOf(log, cert)))
		base, server := clientConfig(log), peer.serverConfig(log, version)
		wantHandshake(t, lax.TLSConfig(base), server, full)
		wantHandshake(t, lax.TLSConfig(base), server, resumed)

		peer.set(carrying(cert, carrier, cosigned(log, cert, committee)))
		wantHandshake(t, strict.TLSConfig(base), server, full)
		wantHandshake(t, strict.TLSConfig(base), server, resumed)
	})
}

// Servers that share ticket keys may get a committee one after the other.
func TestUncosignedTicketIsNotHonoured(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	lax, strict := newVerifier(t, log, verifier.Config{}), newVerifier(t, log, under(newCommittee(t, log)))
	identity := newSlot(log.Staple(log.Issue(host), x509ext.X509))

	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		client, server := mutualConfigs(log, version, identity)
		server.SetSessionTicketKeys([][32]byte{{1}})
		wantHandshake(t, client, lax.ServerTLSConfig(server), full)
		wantHandshake(t, client, lax.ServerTLSConfig(server), resumed)
		_, err := connect(client, strict.ServerTLSConfig(server))
		wantErr(t, err, verifier.ErrNotCosigned)
	}
}

func TestVerdictNamesTheSigners(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := newCommittee(t, log)
	cert := log.Issue(host)
	cs := stateOf(cert, edit(cosigned(log, cert, committee), compact))

	got := must(newVerifier(t, log, under(committee)).Check(cs)).Staples[0]
	members := committee.Members()
	if got.Size != 308 || !slices.Equal(must(got.Committee.Signers(got.Cosignature)), []*proof.Cosigner{members[0], members[2]}) {
		t.Errorf("got %+v", got)
	}
	if got := must(newVerifier(t, log, verifier.Config{}).Check(cs)).Staples[0]; got.Committee != nil {
		t.Error("a verifier with no committee names one")
	}
}

func TestLyingLogIsOverruled(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	trapdoor := must(logdir.Dir(filepath.Dir(log.File())).Keys()).Accumulator
	committee := cosigntest.New(t, log.Identity(), 3, 5)
	lax, strict := newVerifier(t, log, verifier.Config{}), newVerifier(t, log, under(committee))

	const everyone, inLeague = 0b11111, 0b00011
	revoked, unlogged, bystander := log.Issue(host), log.Issue(host), log.Issue(host)
	before := must(x509ext.Parse(stapleOf(log, revoked))).Head
	log.Revoke(revoked)
	log.Advance(aged)
	head := must(x509ext.Parse(stapleOf(log, bystander))).Head
	elsewhere := cosigntest.Of(t, logtest.New(t, logtest.Config{}).Identity(), 3, committee.Secrets...)

	naming := func(signers uint32, c proof.Cosignature) []proof.Cosignature {
		return []proof.Cosignature{{Committee: committee.ID().Hint(), Signers: signers, Signature: c.Signature}}
	}
	for _, victim := range []tls.Certificate{revoked, unlogged} {
		id := idOf(victim)
		league := committee.Sign(head, id, inLeague)
		for lie, cosignatures := range map[string][]proof.Cosignature{
			"the log alone":              nil,
			"one member too few":         {league},
			"the same league twice":      {league, league},
			"the bit of an honest one":   naming(inLeague|0b100, league),
			"a bit past the last member": naming(inLeague|0b100000, league),
			"the top bit":                naming(inLeague|1<<31, league),
			"no bits and the identity":   naming(0, proof.Cosignature{Signature: [48]byte{0xc0}}),
			"all bits and the identity":  naming(everyone, proof.Cosignature{Signature: [48]byte{0xc0}}),
			"no point at all":            naming(everyone, proof.Cosignature{}),
			"from an earlier head":       {committee.Sign(before, id, everyone)},
			"from another certificate":   {committee.Sign(head, idOf(bystander), everyone)},
			"from another log":           naming(everyone, elsewhere.Sign(head, id, everyone)),
			"of the head alone":          {committee.SignHead(head, everyone)},
			"a committee of its own":     {cosigntest.Of(t, log.Identity(), 2, committee.Secrets[:2]...).Sign(head, id, inLeague)},
		} {
			t.Run(lie, func(t *testing.T) {
				forged := x509ext.Staple{Head: head, Currency: cosigntest.Forge(t, trapdoor, head, id), Cosignatures: cosignatures}
				cs := stateOf(victim, must(forged.Marshal()))
				wantErr(t, lax.VerifyConnection(cs))
				wantErr(t, strict.VerifyConnection(cs), verifier.ErrNotCosigned)
			})
		}
	}

	// That is the limit of the guarantee: with one more member, the lie passes.
	id := idOf(revoked)
	forged := x509ext.Staple{Head: head, Currency: cosigntest.Forge(t, trapdoor, head, id), Cosignatures: []proof.Cosignature{committee.Sign(head, id, 0b111)}}
	wantErr(t, strict.VerifyConnection(stateOf(revoked, must(forged.Marshal()))))
}

func TestQuorumExcusesNothingElse(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := newCommittee(t, log)
	cfg := under(committee)
	v := newVerifier(t, log, cfg)
	cert := log.Issue(host)
	other := must(x509ext.Parse(stapleOf(log, log.Issue(host))))
	good := cosigned(log, cert, committee)
	check := func(change func(*x509ext.Staple)) error { return v.VerifyConnection(stateOf(cert, edit(good, change))) }

	wantErr(t, check(func(s *x509ext.Staple) { s.Currency = other.Currency }), verifier.ErrWrongProof)
	wantErr(t, check(func(s *x509ext.Staple) { s.Currency, s.Cosignatures = other.Currency, nil }), verifier.ErrWrongProof)
	wantErr(t, check(func(s *x509ext.Staple) { s.Currency = proof.Currency{0xc0} }), verifier.ErrMalformed)
	wantErr(t, check(func(s *x509ext.Staple) { s.Presence = other.Presence }), verifier.ErrWrongProof)
	wantErr(t, check(func(s *x509ext.Staple) { s.Head.Signature[0]++ }), verifier.ErrBadSignature)

	cfg.RequirePresence = true
	wantErr(t, newVerifier(t, log, cfg).VerifyConnection(stateOf(cert, edit(good, compact))), verifier.ErrNoPresence)

	log.Revoke(cert)
	client := logclient.New(log.Identity(), logclient.Config{Now: log.Now})
	status := must(client.Status(t.Context(), must(client.Identify(t.Context(), stateOf(cert).PeerCertificates))))
	revocation := must(x509ext.Staple{Head: status.Head.Signed(), Presence: status.Presence}.Marshal())
	wantErr(t, v.VerifyConnection(stateOf(cert, good)))
	wantErr(t, v.VerifyConnection(stateOf(cert, good, revocation)), verifier.ErrRevoked)

	log.Advance(aged)
	wantErr(t, v.VerifyConnection(stateOf(cert, good)), verifier.ErrTooOld)
}

// While no quorum answers, a stapler sends its last cosigned staple and a fresh one without.
func TestFreshStapleDoesNotProlongACosignedOne(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := newCommittee(t, log)
	lax, strict := newVerifier(t, log, verifier.Config{}), newVerifier(t, log, under(committee))
	cert := log.Issue(host)
	old := cosigned(log, cert, committee)
	log.Advance(3 * time.Hour)
	fresh := stapleOf(log, cert)
	both := []tls.ConnectionState{stateOf(cert, old, fresh), stateOf(cert, fresh, old)}

	for _, cs := range both {
		want := must(x509ext.Parse(old)).Head.Time.Add(validFor)
		if got := must(strict.Check(cs)).ValidUntil; !got.Equal(want) {
			t.Errorf("valid until %v, want %v", got, want)
		}
	}
	log.Advance(2 * time.Hour)
	for _, cs := range both {
		wantErr(t, lax.VerifyConnection(cs))
		wantErr(t, strict.VerifyConnection(cs), verifier.ErrTooOld, verifier.ErrNotCosigned)
	}
}

func TestRotationNeedsNoOutage(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	old := newCommittee(t, log)
	next := cosigntest.Of(t, log.Identity(), 2, old.Secrets[0], old.Secrets[1], newCommittee(t, log).Secrets[0])
	before, during, after := newVerifier(t, log, under(old)), newVerifier(t, log, under(old, next)), newVerifier(t, log, under(next))
	cert := log.Issue(host)
	byOld, byBoth, byNext := cosigned(log, cert, old), cosigned(log, cert, old, next), cosigned(log, cert, next)

	// Whichever side changes first, each verifier of a step accepts each staple of that step.
	for _, v := range []*verifier.Verifier{before, during, after} {
		wantErr(t, v.VerifyConnection(stateOf(cert, byBoth)))
	}
	wantErr(t, during.VerifyConnection(stateOf(cert, byOld)))
	wantErr(t, during.VerifyConnection(stateOf(cert, byNext)))
	wantErr(t, after.VerifyConnection(stateOf(cert, byOld)), verifier.ErrNotCosigned)
	wantErr(t, before.VerifyConnection(stateOf(cert, byNext)), verifier.ErrNotCosigned)

	spoiled := edit(byBoth, func(s *x509ext.Staple) { s.Cosignatures[0].Signers = 0b111 })
	if got := must(during.Check(stateOf(cert, spoiled))).Staples[0].Committee; got != next.Committee {
		t.Error("a bad cosignature hides the good one after it")
	}

	// One signer from each committee is no quorum of either.
	halves := edit(byOld, func(s *x509ext.Staple) {
		s.Cosignatures = []proof.Cosignature{old.Sign(s.Head, idOf(cert), 0b100), next.Sign(s.Head, idOf(cert), 0b100)}
	})
	wantErr(t, during.VerifyConnection(stateOf(cert, halves)), verifier.ErrNotCosigned)
}

func TestCommitteeBindsOnlyItsOwnLog(t *testing.T) {
	watched := logtest.New(t, logtest.Config{})
	unwatched := logtest.New(t, logtest.Config{Sibling: watched})
	committee := newCommittee(t, watched)
	cert := watched.Issue(host)
	cfg := under(committee)
	cfg.Logs = []*proof.Log{watched.Identity(), unwatched.Identity()}
	either := newVerifier(t, watched, cfg)
	cfg.MinLogs = 2
	both := newVerifier(t, watched, cfg)

	wantErr(t, either.VerifyConnection(stateOf(cert, stapleOf(unwatched, cert))))
	wantErr(t, either.VerifyConnection(stateOf(cert, stapleOf(watched, cert))), verifier.ErrNotCosigned)
	wantErr(t, both.VerifyConnection(stateOf(cert, cosigned(watched, cert, committee), stapleOf(unwatched, cert))))
	wantErr(t, both.VerifyConnection(stateOf(cert, stapleOf(watched, cert), cosigned(unwatched, cert, committee))),
		verifier.ErrTooFewLogs, verifier.ErrNotCosigned)
}

func TestReportOnlyTellsOfMissingCosignatures(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := newCommittee(t, log)
	var heard failures
	cfg := under(committee)
	cfg.ReportOnly = true
	cfg.Report = heard.report
	v := newVerifier(t, log, cfg)
	cert := log.Issue(host)

	wantErr(t, v.VerifyConnection(stateOf(cert, cosigned(log, cert, committee))))
	bare := stateOf(cert, stapleOf(log, cert))
	wantErr(t, v.VerifyConnection(bare))
	if got := heard.all(); len(got) != 1 {
		t.Fatalf("reported %v", got)
	}
	wantErr(t, heard.all()[0].Err, verifier.ErrNotCosigned)

	first, _ := v.Check(bare)
	second, _ := v.Check(bare)
	if first.Staples[0].Head != second.Staples[0].Head {
		t.Error("the same uncosigned staple is verified for every handshake")
	}
}

func TestFeedEndsButDoesNotProlongUnderACommittee(t *testing.T) {
	t.Parallel()
	watched := logtest.New(t, logtest.Config{})
	unwatched := logtest.New(t, logtest.Config{Sibling: watched})
	committee := newCommittee(t, watched)
	cfg := under(committee)
	cfg.Logs = []*proof.Log{watched.Identity(), unwatched.Identity()}
	cfg.FollowRevocations = true
	v := newVerifier(t, watched, cfg)
	lax := newVerifier(t, watched, verifier.Config{FollowRevocations: true})

	good, bad := watched.Issue(host), watched.Issue(host)
	goodStapled := carrying(good, x509ext.X509, cosigned(watched, good, committee))
	elsewhere := unwatched.Staple(watched.Issue(host), x509ext.X509)
	healthy, onItsWord := watch(t, v, goodStapled), watch(t, v, elsewhere)
	revoked := watch(t, v, carrying(bad, x509ext.X509, cosigned(watched, bad, committee)))

	watched.Revoke(bad)
	wantReason(t, revoked.await(t), verifier.ErrRevoked)
	healthy.wantOpen(t)

	// The second revocation shows that v has read the feed up to the new time.
	watched.Advance(3 * time.Hour)
	marker := watched.Staple(watched.Issue(host), x509ext.X509)
	watched.Revoke(marker)
	tlstest.Eventually(t, "the feed", func() bool { return errors.Is(v.VerifyConnection(stateOf(marker)), verifier.ErrRevoked) })
	awaitCurrent(t, lax, watched, goodStapled)
	awaitCurrent(t, v, watched, elsewhere)

	watched.Advance(2 * time.Hour)
	wantReason(t, healthy.await(t), verifier.ErrTooOld)
	onItsWord.wantOpen(t)
}

func TestCommitteesThatCouldNotApplyAreRefused(t *testing.T) {
	log, other := logtest.New(t, logtest.Config{}), logtest.New(t, logtest.Config{})
	own := newCommittee(t, log).Committee
	for _, c := range []struct {
		committees []*proof.Committee
		want       string
	}{
		{[]*proof.Committee{nil}, "is empty"},
		{[]*proof.Committee{new(proof.Committee)}, "is empty"},
		{[]*proof.Committee{own, own}, "list each committee once"},
		{[]*proof.Committee{own, newCommittee(t, other).Committee}, "not in Logs"},
	} {
		_, err := verifier.New(verifier.Config{Logs: []*proof.Log{log.Identity()}, Committees: c.committees})
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestSeenCosignedStapleCostsNoAllocation(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	committee := newCommittee(t, log)
	v := newVerifier(t, log, under(committee))
	cert := log.Issue(host)
	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		cs := stateOf(carrying(cert, carrier, cosigned(log, cert, committee)))
		if n := testing.AllocsPerRun(200, func() {
			if err := v.VerifyConnection(cs); err != nil {
				t.Fatal(err)
			}
		}); n != 0 {
			t.Errorf("%v: %v allocations", carrier, n)
		}
	}
}

// BenchmarkCosignedStaple checks staples that the verifier has not seen, in turns with and without a
// committee, so that a busy machine slows both alike. A new quorum is a set of signers not seen either.
func BenchmarkCosignedStaple(b *testing.B) {
	log, cert := realistic(b, true)
	for _, c := range []struct{ threshold, size, quorums int }{{2, 3, 1}, {17, 32, 1}, {17, 32, 1024}} {
		committee := cosigntest.New(b, log.Identity(), c.threshold, c.size)
		name := fmt.Sprintf("new-%d-of-%d", c.threshold, c.size)
		if c.quorums > 1 {
			name += "-new-quorum"
		}
		b.Run(name, func(b *testing.B) {
			bare := stapleOf(log, cert)
			var states []tls.ConnectionState
			for extra := range c.quorums {
				signers := uint32(1<<c.threshold - 1 | extra<<c.threshold)
				states = append(states, stateOf(cert, edit(bare, func(s *x509ext.Staple) {
					s.Cosignatures = []proof.Cosignature{committee.Sign(s.Head, idOf(cert), signers)}
				})))
			}
			cfg := under(committee)
			cfg.CacheBytes = 1
			strict, lax := newVerifier(b, log, cfg), newVerifier(b, log, verifier.Config{CacheBytes: 1})

			plain := stateOf(cert, bare)
			var without, with []time.Duration
			for b.Loop() {
				without = append(without, timeCheck(b, lax, plain))
				with = append(with, timeCheck(b, strict, states[len(with)%len(states)]))
			}
			b.ReportMetric(median(with), "ns/op")
			b.ReportMetric(median(without), "uncosigned-ns/op")
			b.ReportMetric(median(with)/median(without), "time/uncosigned")
		})
	}

	b.Run("seen", func(b *testing.B) {
		committee := newCommittee(b, log)
		v := newVerifier(b, log, under(committee))
		cs := stateOf(carrying(cert, x509ext.X509, cosigned(log, cert, committee)))
		must(v.Check(cs))
		b.ReportAllocs()
		for b.Loop() {
			if err := v.VerifyConnection(cs); err != nil {
				b.Fatal(err)
			}
		}
	})
}

func timeCheck(b *testing.B, v *verifier.Verifier, cs tls.ConnectionState) time.Duration {
	start := time.Now()
	if err := v.VerifyConnection(cs); err != nil {
		b.Fatal(err)
	}
	return time.Since(start)
}
