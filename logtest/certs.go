package logtest

import (
	"context"
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"slices"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
	"github.com/ctstaple/ctstaple/logclient"
	"github.com/ctstaple/ctstaple/proof"
	"github.com/ctstaple/ctstaple/x509ext"
)

// Root returns the CA's root certificate.
func (l *Log) Root() *x509.Certificate { return l.ca.Root }

// Roots returns a new pool with the CA's root, for RootCAs or ClientCAs.
func (l *Log) Roots() *x509.CertPool { return l.ca.Pool() }

// Issue returns a server and client certificate, valid for 90 days, for host names, IP
// addresses, URIs and e-mail addresses. It is not logged.
func (l *Log) Issue(names ...string) tls.Certificate {
	l.tb.Helper()
	return l.IssueFrom(l.ca.Template(names...), nil)
}

// IssueFrom is Issue for any template and key. A nil key stands for a new P-256 key.
func (l *Log) IssueFrom(template *x509.Certificate, key crypto.Signer) tls.Certificate {
	l.tb.Helper()
	cert, err := l.ca.Sign(template, key)
	l.check(err)
	return cert
}

func (l *Log) identify(cert tls.Certificate) ([]*x509.Certificate, logclient.Cert) {
	l.tb.Helper()
	certs, err := chain.Parse(cert.Certificate)
	l.check(err)
	identified, err := l.client.Identify(context.Background(), certs)
	l.check(err)
	return certs, identified
}

// Submit logs cert.
func (l *Log) Submit(cert tls.Certificate) {
	l.tb.Helper()
	certs, _ := l.identify(cert)
	_, err := l.client.Submit(context.Background(), certs)
	l.check(err)
}

// Revoke revokes cert with its own key.
func (l *Log) Revoke(cert tls.Certificate) {
	l.tb.Helper()
	certs, request := l.withdrawal(cert)
	_, err := l.client.Revoke(context.Background(), certs, request)
	l.check(err)
}

func (l *Log) withdrawal(cert tls.Certificate) ([]*x509.Certificate, proof.RevocationRequest) {
	l.tb.Helper()
	certs, identified := l.identify(cert)
	key, ok := cert.PrivateKey.(crypto.Signer)
	if !ok {
		l.tb.Fatal("logtest: the certificate has no private key to revoke it with")
	}
	request, err := proof.SignRevocation(key, identified.ID, proof.Withdrawn)
	l.check(err)
	return certs, request
}

// Status returns cert's status in the log.
func (l *Log) Status(cert tls.Certificate) proof.Status {
	l.tb.Helper()
	return l.prove(cert).Status
}

func (l *Log) prove(cert tls.Certificate) *logclient.Proofs {
	l.tb.Helper()
	_, identified := l.identify(cert)
	proofs, err := l.client.Status(context.Background(), identified)
	l.check(err)
	return proofs
}

// Staple logs cert and returns a copy of it with one more staple, in the given carrier. Nothing
// refreshes that staple, so it ages as the clock moves.
func (l *Log) Staple(cert tls.Certificate, carrier x509ext.Carrier) tls.Certificate {
	l.tb.Helper()
	l.Submit(cert)
	return l.attach(cert, carrier, l.prove(cert))
}

func (l *Log) attach(cert tls.Certificate, carrier x509ext.Carrier, proofs *logclient.Proofs, cosignatures ...proof.Cosignature) tls.Certificate {
	l.tb.Helper()
	staple, err := x509ext.Staple{Head: proofs.Head.Signed(), Currency: proofs.Currency, Presence: proofs.Presence, Cosignatures: cosignatures}.Marshal()
	l.check(err)
	if carrier == x509ext.TLS {
		cert.SignedCertificateTimestamps = append(slices.Clip(cert.SignedCertificateTimestamps), x509ext.NewSCT(staple))
		return cert
	}

	// Staples share one carrier certificate, so replace the one that cert may already have.
	last := len(cert.Certificate) - 1
	staples, err := x509ext.FromCertificate(cert.Certificate[last])
	l.check(err)
	if staples != nil {
		cert.Certificate = cert.Certificate[:last]
	}
	der, err := x509ext.NewCertificate(append(staples, staple))
	l.check(err)
	cert.Certificate = append(slices.Clip(cert.Certificate), der)
	return cert
}
