package stapler_test

import (
	"crypto/tls"
	"errors"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/stapler"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

func TestTicketsLastNoLongerThanTheStaple(t *testing.T) {
	r := newRig(t, logtest.Config{})
	eachCarrierAndVersion(t, func(t *testing.T, carrier x509ext.Carrier, version uint16) {
		for maxAge, step := range map[time.Duration]time.Duration{0: 90 * time.Minute, time.Hour: 25 * time.Minute} {
			s := r.stapler(stapler.Config{Carrier: carrier})
			cert := r.Issue("a.example")
			config := server(s, cert)
			s.GuardTickets(config, maxAge)
			client := r.client("a.example")
			client.MaxVersion = version
			client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
			for i, want := range []bool{false, true, true, false, true} {
				if state, err := tlstest.Handshake(t, client, config); err != nil || state.DidResume != want {
					t.Fatalf("after %v: resumed %v, %v", time.Duration(i)*step, state.DidResume, err)
				}
				r.Advance(step)
				refresh(t, s)
			}
		}
	})
}

func TestBareHookSeesARevocationOnlyWithTheGuard(t *testing.T) {
	r := newRig(t, logtest.Config{})
	for guarded, want := range map[bool]error{false: nil, true: verifier.ErrNoStaple} {
		s := r.stapler(stapler.Config{})
		cert := r.Issue("a.example")
		inner := server(s, cert)
		wrapped := 0
		inner.WrapSession = func(cs tls.ConnectionState, session *tls.SessionState) ([]byte, error) {
			wrapped++
			return inner.EncryptTicket(cs, session)
		}
		inner.UnwrapSession = inner.DecryptTicket
		config := &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return inner, nil }}
		if guarded {
			s.GuardTickets(config, 0)
		}
		client := r.client("a.example")
		client.VerifyPeerCertificate = r.verifier(verifier.Config{}).VerifyPeerCertificate
		client.ClientSessionCache = tls.NewLRUClientSessionCache(1)
		if _, err := tlstest.Handshake(t, client, config); err != nil || wrapped != 1 {
			t.Fatalf("the server's own WrapSession ran %d times, %v", wrapped, err)
		}
		r.Revoke(cert)
		refresh(t, s)
		if _, err := tlstest.Handshake(t, client, config); !errors.Is(err, want) {
			t.Errorf("guarded %v: got %v, want %v", guarded, err, want)
		}
	}
}
