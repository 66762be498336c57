package scheme

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"testing"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/logtest"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/stapler"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type world struct {
	*logtest.Log
	t      *testing.T
	client *logclient.Client
}

func newWorld(t *testing.T, cfg logtest.Config) world {
	log := logtest.New(t, cfg)
	return world{Log: log, t: t, client: logclient.New(log.Identity(), logclient.Config{Now: log.Now})}
}

func parsed(cert tls.Certificate) []*x509.Certificate { return must(chain.Parse(cert.Certificate)) }

func identified(cert tls.Certificate) logclient.Cert {
	certs := parsed(cert)
	return logclient.Cert{Leaf: certs[0], ID: must(proof.NewCertID(certs[0], certs[1]))}
}

func (w world) head() *proof.Head { return must(w.client.Head(w.t.Context())) }

func (w world) submit(cert tls.Certificate) (*logclient.Receipt, error) {
	return w.client.Submit(w.t.Context(), parsed(cert))
}

func (w world) revoke(cert tls.Certificate, key crypto.PrivateKey, reason proof.Reason) error {
	request := must(proof.SignRevocation(key.(crypto.Signer), identified(cert).ID, reason))
	_, err := w.client.Revoke(w.t.Context(), parsed(cert), request)
	return err
}

func (w world) wantStatus(want proof.Status, certs ...tls.Certificate) {
	w.t.Helper()
	for _, cert := range certs {
		if got := must(w.client.Status(w.t.Context(), identified(cert))).Status; got != want {
			w.t.Errorf("%v is %v, want %v", identified(cert).Leaf.DNSNames, got, want)
		}
	}
}

func (w world) wantRefused(code string, cert tls.Certificate) {
	w.t.Helper()
	if _, err := w.submit(cert); codeOf(err) != code {
		w.t.Errorf("submitting %v: got %v, want code %q", identified(cert).Leaf.DNSNames, err, code)
	}
}

func codeOf(err error) string {
	if e, ok := errors.AsType[*logclient.Error](err); ok {
		return e.Code
	} else if err != nil {
		return err.Error()
	}
	return ""
}

// served returns what s would send to a Go client, for a chain whose key is not at hand.
func served(s *stapler.Stapler, certs chain.Chain) *tls.Certificate {
	const signedCertificateTimestamp = 18
	return must(s.Wrap(func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		return &tls.Certificate{Certificate: certs.Raw()}, nil
	})(&tls.ClientHelloInfo{Extensions: []uint16{signedCertificateTimestamp}}))
}
