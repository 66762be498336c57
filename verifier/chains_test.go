package verifier_test

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/tlstest"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/verifier"
	"github.com/ctstaple/ctstaple/x509ext"
)

type chainsFunc = func([]*x509.Certificate) ([][]*x509.Certificate, error)

// verifyCA validates a chain and ignores its names, as libpq's verify-ca does.
func verifyCA(log *logtest.Log) chainsFunc {
	return func(sent []*x509.Certificate) ([][]*x509.Certificate, error) {
		return sent[0].Verify(x509.VerifyOptions{Roots: log.Roots(), Intermediates: tlstest.Pool(sent[1:]...), CurrentTime: log.Now()})
	}
}

func TestProgramsOwnChains(t *testing.T) {
	eachMode(t, func(t *testing.T, version uint16, carrier x509ext.Carrier) {
		log := logtest.New(t, logtest.Config{})
		v := newVerifier(t, log, verifier.Config{Chains: verifyCA(log)})
		cert := log.Issue("spiffe://corp.example/db")
		peer := newSlot(cert)
		base := clientConfig(log)
		base.InsecureSkipVerify = true
		client, server := v.TLSConfig(base), peer.serverConfig(log, version)
		_, err := connect(client, server)
		wantErr(t, err, verifier.ErrNoStaple)

		for range 2 {
			peer.set(log.Staple(cert, carrier))
			wantHandshake(t, client, server, full)
			_, err = v.Check(wantHandshake(t, client, server, resumed))
			wantErr(t, err)
			log.Advance(aged)
		}
		_, err = connect(client, server)
		wantErr(t, err, verifier.ErrTooOld)
	})
}

func TestProgramsOwnChainsOnAServer(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{Chains: verifyCA(log)})
	cert := log.Staple(log.Issue("spiffe://corp.example/web"), x509ext.X509)
	client, base := mutualConfigs(log, tls.VersionTLS13, newSlot(cert))
	base.ClientAuth = tls.RequireAnyClientCert
	server := v.ServerTLSConfig(base)
	wantHandshake(t, client, server, full)
	wantHandshake(t, client, server, resumed)
	wantErr(t, v.VerifyPeerCertificate(cert.Certificate, nil))
}

func TestBadAnswerFromChains(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	cert := log.Staple(log.Issue(host), x509ext.X509)
	cs := stateOf(cert)
	verified := cs.VerifiedChains
	cs.VerifiedChains = nil
	untrusted := errors.New("another trust domain")
	for name, chains := range map[string][][]*x509.Certificate{
		"none": nil, "empty": {{}}, "nil leaf": {{nil}}, "nil issuer": {{cert.Leaf, nil}},
		"no issuer": {{cert.Leaf}}, "another leaf": stateOf(log.Issue(host)).VerifiedChains,
	} {
		v := newVerifier(t, log, verifier.Config{Chains: func([]*x509.Certificate) ([][]*x509.Certificate, error) { return chains, nil }})
		t.Run(name, func(t *testing.T) { wantErr(t, v.VerifyConnection(cs), verifier.ErrNoChain) })
	}

	v := newVerifier(t, log, verifier.Config{Chains: func(sent []*x509.Certificate) ([][]*x509.Certificate, error) {
		if x509ext.IsCarrier(sent[len(sent)-1].Raw) {
			t.Error("Chains was given the staples' carrier")
		}
		return verified, untrusted
	}})
	if err := v.VerifyConnection(cs); !errors.Is(err, untrusted) || !errors.Is(err, verifier.ErrNoChain) {
		t.Errorf("got %v", err)
	}
	wantErr(t, v.VerifyConnection(stateOf(cert))) // crypto/tls built a chain
}

func TestRefusalsHaveTheTypeOfABadCertificate(t *testing.T) {
	log := logtest.New(t, logtest.Config{})
	v := newVerifier(t, log, verifier.Config{})
	cert := log.Issue(host, "127.0.0.1")
	s := newSite(t, log, 0, cert)
	_, dialed := connect(v.TLSConfig(clientConfig(log)), s.serverConfig(log, 0))
	_, requested := echo(newClient(t, v, baseTransport(log, 2)), s.url, nil)
	cs := stateOf(cert)
	for _, err := range []error{dialed, requested, v.VerifyConnection(cs), v.VerifyPeerCertificate(cert.Certificate, cs.VerifiedChains)} {
		wantErr(t, err, verifier.ErrNoStaple)
		if refusal, ok := errors.AsType[*tls.CertificateVerificationError](err); !ok || !refusal.UnverifiedCertificates[0].Equal(cert.Leaf) {
			t.Errorf("got %#v", err)
		}
	}
}
