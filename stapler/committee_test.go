package stapler_test

import (
	"crypto"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/protocol/api"
	"github.com/ctstaple/ctstaple/internal/test/cosigntest"
	"github.com/ctstaple/ctstaple/internal/test/testenv"
	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

const (
	signing = cosigntest.Signing
	dead    = cosigntest.Down
	hanging = cosigntest.Hanging
	lying   = cosigntest.Lying
	vetoing = cosigntest.Vetoing
)

// newCommitteeRig returns a log with 2 of 3 stubs, and a certificate for site.example.
func newCommitteeRig(t *testing.T) (*rig, *cosigntest.Stubs, tls.Certificate) {
	r := newRig(t, logtest.Config{})
	return r, cosigntest.Serve(t, r.Identity(), 2, 3), r.Issue("site.example")
}

func under(committees ...*proof.Committee) stapler.Config {
	return stapler.Config{Committees: committees}
}

// visitWith is visit with a client of the given policy.
func (r *rig) visitWith(policy verifier.Config, s *stapler.Stapler, cert tls.Certificate, want error) {
	r.tb.Helper()
	client := r.verifier(policy).TLSConfig(r.client(cert.Leaf.DNSNames[0]))
	if _, err := tlstest.Handshake(r.tb, client, server(s, cert)); !errors.Is(err, want) {
		r.tb.Fatalf("the handshake gave %v, want %v", err, want)
	}
}

func requiring(committees ...*proof.Committee) verifier.Config {
	return verifier.Config{Committees: committees}
}

func wantStaples(tb testing.TB, s *stapler.Stapler, cert tls.Certificate, want int) {
	tb.Helper()
	if got := len(staplesOf(tb, s, cert)); got != want {
		tb.Fatalf("%d staples are sent, want %d", got, want)
	}
}

func wantNoQuorum(tb testing.TB, s *stapler.Stapler) {
	tb.Helper()
	if err := s.Refresh(tb.Context()); !errors.Is(err, proof.ErrNotCosigned) {
		tb.Fatalf("Refresh gave %v", err)
	}
}

func (r *rig) awaitEvents(kind stapler.EventKind, n int) []stapler.Event {
	r.tb.Helper()
	tlstest.Eventually(r.tb, fmt.Sprint(n, " events of kind ", kind), func() bool { return len(r.eventsOf(kind)) == n })
	return r.eventsOf(kind)
}

func TestFirstHandshakeIsCosigned(t *testing.T) {
	r, stubs, cert := newCommitteeRig(t)
	for _, carrier := range []x509ext.Carrier{x509ext.X509, x509ext.TLS} {
		cfg := under(stubs.Committee)
		cfg.Carrier = carrier
		r.visitWith(requiring(stubs.Committee), r.stapler(cfg), cert, nil)
	}

	cfg := under(stubs.Committee)
	cfg.Compact = true
	s := r.stapler(cfg)
	if staples := staplesOf(t, s, cert); len(staples) != 1 || len(staples[0]) != 308 {
		t.Errorf("the compact staples are %x", staples)
	}
	r.visit(s, cert, nil)
	r.visitWith(requiring(stubs.Committee), r.stapler(stapler.Config{}), cert, verifier.ErrNotCosigned)
	if n := r.said("level=ERROR") + r.said("level=WARN"); n > 0 {
		t.Errorf("a healthy start caused %d complaints", n)
	}
}

func TestCosignaturesAreCollectedInBatches(t *testing.T) {
	r, stubs, _ := newCommitteeRig(t)
	s := r.stapler(under(stubs.Committee))
	for i := range 20 {
		check(t, s.Add(new(r.Issue(fmt.Sprint("n", i, ".example")))))
	}
	refresh(t, s)
	stubs.Set(dead) // so that the others are needed, and none of their requests is still on its way
	refresh(t, s)

	r.Advance(time.Minute)
	before := stubs.Members[1].Requests()
	refresh(t, s)
	if n := stubs.Members[1].Requests() - before; n > 3 {
		t.Errorf("%d requests for 20 certificates, in batches of %d", n, api.MaxBatch)
	}
	for _, status := range s.Certificates() {
		if c := status.Cosignatures[0]; !c.Signed.Equal(status.Staples[0].Signed) || len(c.Signers) != 2 {
			t.Errorf("%v has %+v", status.Names, c)
		}
	}
}

func TestOneBadMemberDelaysNothingAndIsNamed(t *testing.T) {
	for conduct, want := range map[cosigntest.Conduct]stapler.MemberState{dead: stapler.MemberDown, lying: stapler.MemberLying, hanging: stapler.MemberSlow} {
		t.Run(string(conduct), func(t *testing.T) {
			t.Parallel()
			r, stubs, cert := newCommitteeRig(t)
			stubs.Set(signing, conduct)
			s := r.stapler(under(stubs.Committee))
			r.visitWith(requiring(stubs.Committee), s, cert, nil)
			r.Advance(time.Minute)
			refresh(t, s)
			wantStaples(t, s, cert, 1)

			if conduct == hanging {
				if state := s.Committees()[0].Members[1].State; state != stapler.MemberPending {
					t.Fatalf("the staples came only once the member was %s", state)
				}
				testenv.NeedFull(t) // a member has ten seconds
			}
			event := r.awaitEvents(stapler.EventMemberDown, 1)[0]
			status := s.Committees()[0]
			if m := status.Members[1]; m.State != want || m.Err == nil || status.Err != nil || event.Member.Name() != "m2" {
				t.Errorf("the status is %+v", status)
			}
		})
	}
}

func TestWithoutQuorumEachClientGetsTheBestThereIs(t *testing.T) {
	r, stubs, cert := newCommitteeRig(t)
	strict, fresh := requiring(stubs.Committee), verifier.Config{MaxAge: 10 * time.Minute}
	s := r.stapler(under(stubs.Committee))
	r.visitWith(strict, s, cert, nil)

	stubs.Set(dead, lying)
	r.Advance(time.Hour)
	wantNoQuorum(t, s)
	wantStaples(t, s, cert, 2)
	r.visitWith(strict, s, cert, nil)
	r.visitWith(fresh, s, cert, nil)

	r.Advance(3*time.Hour + 10*time.Minute)
	wantNoQuorum(t, s)
	wantStaples(t, s, cert, 1)
	r.visitWith(strict, s, cert, verifier.ErrNotCosigned)
	r.visitWith(fresh, s, cert, nil)
	r.awaitEvents(stapler.EventUncosigned, 1)

	stubs.Set(signing)
	refresh(t, s)
	wantStaples(t, s, cert, 1)
	r.visitWith(strict, s, cert, nil)
	for _, kind := range []stapler.EventKind{stapler.EventCommitteeDown, stapler.EventCommitteeUp, stapler.EventCosigned} {
		r.awaitEvents(kind, 1)
	}
}

func TestCommitteeOutageEndsByItself(t *testing.T) {
	r, stubs, cert := newCommitteeRig(t)
	stubs.Set(dead, dead)
	cfg := under(stubs.Committee)
	cfg.RefreshInterval = 50 * time.Millisecond
	s := r.stapler(cfg)
	r.visit(s, cert, nil)
	r.awaitEvents(stapler.EventUncosigned, 1)

	stubs.Set(signing)
	r.awaitEvents(stapler.EventCosigned, 1)
	r.visitWith(requiring(stubs.Committee), s, cert, nil)
}

func TestHungCommitteeDoesNotWithholdTheLogsStaple(t *testing.T) {
	r, stubs, cert := newCommitteeRig(t)
	stubs.Set(hanging, hanging, hanging)
	cfg := under(stubs.Committee)
	cfg.Wait = 100 * time.Millisecond
	s := r.stapler(cfg)
	check(t, s.Add(&cert))
	tlstest.Eventually(t, "a request", func() bool { return stubs.Members[0].Requests() > 0 })
	r.visit(s, cert, nil)
	if err := s.Committees()[0].Err; err != nil {
		t.Errorf("the handshake waited until %v", err)
	}
}

func TestVetoIsReportedAndReplacesNothing(t *testing.T) {
	r, stubs, cert := newCommitteeRig(t)
	stubs.Set(vetoing)
	s := r.stapler(under(stubs.Committee))
	r.visitWith(requiring(stubs.Committee), s, cert, nil)
	event := r.awaitEvents(stapler.EventVetoed, 1)[0]
	if event.Member.Name() != "m1" || event.Err.Error() != cosigntest.VetoReason || event.Names[0] != "site.example" {
		t.Errorf("the event is %+v", event)
	}

	stubs.Set(vetoing, vetoing, vetoing)
	for range 2 {
		r.Advance(time.Minute)
		wantNoQuorum(t, s)
	}
	r.awaitEvents(stapler.EventVetoed, 3)
	wantStates(t, s, stapler.Stapled)
	r.visit(s, cert, nil)
	committee := s.Committees()[0]
	if committee.Err != nil || committee.Members[0].Vetoes != 1 || len(s.Certificates()[0].Cosignatures[0].Vetoes) != 3 {
		t.Errorf("the status is %+v", committee)
	}
	if r.said(`reason="`+cosigntest.VetoReason) != 3 || len(r.eventsOf(stapler.EventReplaceFailed)) > 0 {
		t.Error("a veto was not logged once, or a replacement was tried")
	}

	stubs.Set(signing, signing, signing)
	refresh(t, s)
	tlstest.Eventually(t, "the vetoes to be lifted", func() bool { return len(s.Certificates()[0].Cosignatures[0].Vetoes) == 0 })
}

func withdrawal(t *testing.T, signer tls.Certificate, id proof.CertID) proof.RevocationRequest {
	request, err := proof.SignRevocation(signer.PrivateKey.(crypto.Signer), id, proof.Withdrawn)
	check(t, err)
	return request
}

func TestOnlyARevocationThatIsShownEndsACertificate(t *testing.T) {
	for _, logFault := range []fault{nil, down} {
		r, stubs, cert := newCommitteeRig(t)
		s := r.stapler(under(stubs.Committee))
		r.visitWith(requiring(stubs.Committee), s, cert, nil)
		id := s.Certificates()[0].ID
		r.spoil(logFault)

		stubs.Members[2].Show(t, withdrawal(t, r.Issue("other.example"), id))
		_ = s.Refresh(t.Context()) // it fails if the log is down
		tlstest.Eventually(t, "the lie", func() bool { return s.Committees()[0].Members[2].State == stapler.MemberLying })
		r.visitWith(requiring(stubs.Committee), s, cert, nil)

		stubs.Members[2].Show(t, withdrawal(t, cert, id))
		_ = s.Refresh(t.Context())
		if event := r.awaitEvents(stapler.EventRevoked, 1)[0]; !strings.Contains(event.Err.Error(), "cosigner m3 shows") {
			t.Errorf("the event is %+v", event)
		}
		r.visit(s, cert, verifier.ErrNoStaple)
	}
}

func TestCosignaturesOutlastTheStapler(t *testing.T) {
	r, stubs, cert := newCommitteeRig(t)
	cfg := under(stubs.Committee)
	cfg.Storage = newStorage(t)
	old := r.stapler(cfg)
	r.visitWith(requiring(stubs.Committee), old, cert, nil)
	stubs.Set(dead, dead, dead)
	r.Advance(time.Hour)
	wantNoQuorum(t, old)
	old.Close()

	heir := r.stapler(under(stubs.Committee))
	heir.Inherit(old)
	r.visitWith(requiring(stubs.Committee), heir, cert, nil)

	// The restart must wait for the storage, although the log answers first, or not at all.
	for _, logFault := range []fault{nil, down} {
		r.spoil(logFault)
		restarted := r.stapler(cfg)
		r.visitWith(requiring(stubs.Committee), restarted, cert, nil)
		r.visitWith(verifier.Config{MaxAge: 10 * time.Minute}, restarted, cert, nil)
		restarted.Close()
	}
}

func (r *rig) awaitCosigned(s *stapler.Stapler, committee int) {
	tlstest.Eventually(r.tb, "a cosignature", func() bool { return s.Certificates()[0].Cosignatures[committee].Signers != nil })
}

func TestCosignedHandshakeDoesNotAllocate(t *testing.T) {
	r, stubs, cert := newCommitteeRig(t)
	s := r.stapler(under(stubs.Committee))
	r.visitWith(requiring(stubs.Committee), s, cert, nil)
	s.Close() // so that nothing else allocates
	get := s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &cert, nil })
	hello := asking()
	allocations := testing.AllocsPerRun(1000, func() {
		if got, _ := get(hello); len(got.Certificate) != 3 {
			t.Fatal("there is no carrier")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestBadCommitteesAreRefused(t *testing.T) {
	r := newRig(t, logtest.Config{})
	var many []*proof.Committee
	for range x509ext.MaxStaples {
		many = append(many, cosigntest.New(t, r.Identity(), 1, 1).Committee)
	}
	foreign := cosigntest.New(t, logtest.New(t, logtest.Config{}).Identity(), 1, 1).Committee
	for want, committees := range map[string][]*proof.Committee{
		"committee 0 was never loaded": {nil},
		"committee 1 was never loaded": {many[0], new(proof.Committee)},
		"which is not configured":      {foreign},
		"listed twice":                 slices.Repeat(many[:1], 2),
		"a handshake carries at most":  many,
	} {
		_, err := stapler.New(stapler.Config{Logs: []*proof.Log{r.Identity()}, Committees: committees})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
