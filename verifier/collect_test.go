package verifier_test

import (
	"crypto"
	"crypto/tls"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func fetchingUnder(t *testing.T, log *logtest.Log, cfg verifier.Config, committees ...*cosigntest.Stubs) *verifier.Verifier {
	for _, stubs := range committees {
		cfg.Committees = append(cfg.Committees, stubs.Committee)
	}
	return fetching(t, log, cfg)
}

func TestFetchNeedsAQuorum(t *testing.T) {
	const signing, down, hanging, lying, vetoing = cosigntest.Signing, cosigntest.Down, cosigntest.Hanging, cosigntest.Lying, cosigntest.Vetoing
	log := logtest.New(t, logtest.Config{})
	stubs := cosigntest.Serve(t, log.Identity(), 2, 3)
	// A wait for the member that hangs would outlast the test.
	v := fetchingUnder(t, log, verifier.Config{FetchTimeout: time.Hour}, stubs)

	for _, odd := range []cosigntest.Conduct{signing, down, hanging, lying, vetoing} {
		stubs.Set(odd, signing, signing)
		verdict, err := v.Check(stateOf(logged(log, host)))
		if err != nil || verdict.Staples[0].Committee != stubs.Committee {
			t.Errorf("with one member %s: %+v, %v", odd, verdict, err)
		}
	}

	for odd, reason := range map[cosigntest.Conduct]string{down: "502", lying: "do not verify", vetoing: cosigntest.VetoReason} {
		stubs.Set(odd, odd, signing)
		cert := logged(log, host)
		err := v.VerifyConnection(stateOf(cert))
		wantErr(t, err, verifier.ErrNoStaple, verifier.ErrFetch, verifier.ErrNotCosigned)
		if !strings.Contains(err.Error(), reason) {
			t.Errorf("with two members %s: %v", odd, err)
		}
		// The log's own staple is no more than its answer was.
		wantErr(t, v.VerifyConnection(stateOf(cert, stapleOf(log, cert))), verifier.ErrFetch, verifier.ErrNotCosigned)
	}
}

func TestFetchWaitsForAQuorumNoLongerThanItsTimeout(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	stubs := cosigntest.Serve(t, log.Identity(), 2, 3)
	stubs.Set(cosigntest.Hanging, cosigntest.Hanging)
	v := fetchingUnder(t, log, verifier.Config{FetchTimeout: 200 * time.Millisecond}, stubs)

	cs := stateOf(logged(log, host))
	refused := make(ending, 1)
	go func() { refused <- v.VerifyConnection(cs) }()
	wantReason(t, refused.await(t), verifier.ErrFetch)
}

func TestFetchMakesUpForAMissingCosignature(t *testing.T) {
	log, gate := gatedLog(t, nil)
	old, next := cosigntest.Serve(t, log.Identity(), 1, 1), cosigntest.Serve(t, log.Identity(), 1, 1)
	old.Set(cosigntest.Down)
	v := fetchingUnder(t, log, verifier.Config{}, old, next)
	peer := newSlot(log.Staple(log.Issue(host), x509ext.X509))
	gate.proofs.Store(0)

	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		client, server := mutualConfigs(log, version, peer)
		for _, pair := range [][2]*tls.Config{{client, v.ServerTLSConfig(server)}, {v.TLSConfig(clientConfig(log)), peer.serverConfig(log, version)}} {
			wantHandshake(t, pair[0], pair[1], full)
			wantHandshake(t, pair[0], pair[1], resumed)
		}
	}
	wantCount(t, "requests", &gate.proofs, 1)
}

func TestOnlyFetchKeepsAConnectionOpenUnderACommittee(t *testing.T) {
	t.Parallel()
	log := logtest.New(t, logtest.Config{})
	stubs := cosigntest.Serve(t, log.Identity(), 2, 3)
	v := fetchingUnder(t, log, verifier.Config{FollowRevocations: true}, stubs)
	lax := newVerifier(t, log, verifier.Config{FollowRevocations: true})
	cert := log.Issue(host)
	stapled := log.Staple(cert, x509ext.X509)
	wantErr(t, v.VerifyConnection(stateOf(cert)))
	ended := watch(t, v, cert)

	for range 2 {
		log.Advance(3 * time.Hour)
		awaitCurrent(t, v, log, cert)
	}
	ended.wantOpen(t)

	// The log and its feed go on vouching, as lax shows.
	stubs.Set(cosigntest.Vetoing, cosigntest.Vetoing)
	log.Advance(aged)
	awaitCurrent(t, lax, log, stapled)
	wantReason(t, ended.await(t), verifier.ErrNotCosigned)
}

func TestRevocationThatAMemberShowsEndsAConnection(t *testing.T) {
	t.Parallel()
	log := logtest.New(t, logtest.Config{})
	stubs := cosigntest.Serve(t, log.Identity(), 2, 2)
	v := fetchingUnder(t, log, verifier.Config{}, stubs)
	revoked, bystander := logged(log, host), logged(log, host)
	wantErr(t, v.VerifyConnection(stateOf(revoked)))
	wantErr(t, v.VerifyConnection(stateOf(bystander)))
	ended, healthy := watch(t, v, revoked), watch(t, v, bystander)

	// The log never hears of it. The member shows the request for the bystander too, which is a lie.
	stubs.Members[0].Show(t, must(proof.SignRevocation(revoked.PrivateKey.(crypto.Signer), idOf(revoked), proof.Withdrawn)))
	log.Advance(3 * time.Hour)
	wantReason(t, ended.await(t), verifier.ErrRevoked)
	wantErr(t, v.VerifyConnection(stateOf(revoked)), verifier.ErrRevoked)

	wantErr(t, v.VerifyConnection(stateOf(bystander)))
	healthy.wantOpen(t)
	wantErr(t, v.VerifyConnection(stateOf(logged(log, host))), verifier.ErrNoStaple, verifier.ErrFetch, verifier.ErrNotCosigned)
}
