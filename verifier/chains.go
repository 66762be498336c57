package verifier

import (
	"crypto/x509"
	"errors"
	"slices"

	"github.com/ctstaple/ctstaple/x509ext"
)

// A chainBuilder is Config.Chains. It may be nil.
type chainBuilder func(sent []*x509.Certificate) ([][]*x509.Certificate, error)

// completeParsed gives p the program's chains, if crypto/tls built none from what p sent.
func (build chainBuilder) completeParsed(p peer, sent []*x509.Certificate) peer {
	if build == nil || p.hasChain() || len(sent) == 0 {
		return p
	}
	leaf := sent[0]
	p.leaf = leaf

	isCarrier := func(cert *x509.Certificate) bool { return cert != leaf && x509ext.IsCarrier(cert.Raw) }
	chains, err := build(slices.DeleteFunc(slices.Clone(sent), isCarrier))
	if err != nil {
		p.chainErr = err
		return p
	}
	// The handshake proves that the peer has the leaf's key, and nothing about any other certificate.
	isForeign := func(chain []*x509.Certificate) bool {
		return len(chain) == 0 || slices.Contains(chain, nil) || !chain[0].Equal(leaf)
	}
	if len(chains) == 0 || slices.ContainsFunc(chains, isForeign) {
		p.chainErr = errors.New("it must return chains that start with the peer's certificate")
		return p
	}

	built := newPeer(chains)
	built.carrier = p.carrier
	built.scts = p.scts
	return built
}

// complete is completeParsed for certificates in DER.
func (build chainBuilder) complete(p peer, sent [][]byte) peer {
	if build == nil || p.hasChain() {
		return p
	}
	parsed, err := parseCertificates(sent)
	if err != nil {
		p.chainErr = err
		return p
	}
	return build.completeParsed(p, parsed)
}

func parseCertificates(ders [][]byte) ([]*x509.Certificate, error) {
	var certs []*x509.Certificate
	for _, der := range ders {
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, err
		}
		certs = append(certs, cert)
	}
	return certs, nil
}
