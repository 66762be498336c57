package verifier

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"

	"github.com/ctstaple/ctstaple/x509ext"
)

// A peer is what the other end showed in a handshake: its certificate, and its staples, not yet
// checked. It shares memory with the handshake.
type peer struct {
	leaf, issuer *x509.Certificate     // issuer is nil if there is no verified chain
	carrier      []byte                // the X.509 carrier, if any
	scts         [][]byte              // real SCTs and TLS carriers
	chains       [][]*x509.Certificate // as verified
	chainErr     error                 // why Config.Chains gave no chain, if it was asked
}

// newPeer takes the leaf and its issuer from the chains that crypto/tls verified.
func newPeer(chains [][]*x509.Certificate) peer {
	p := peer{chains: chains}
	for _, chain := range chains {
		// Any chain will do: in each, the second certificate has the key that signed the leaf.
		if len(chain) > 1 {
			return peer{leaf: chain[0], issuer: chain[1], chains: chains}
		}
		if len(chain) == 1 {
			p.leaf = chain[0]
			// Comparing names is enough. The certificate's ID covers the issuer's key, so no
			// proof verifies for a leaf that only looks self-signed.
			if bytes.Equal(p.leaf.RawIssuer, p.leaf.RawSubject) {
				p.issuer = p.leaf
			}
		}
	}
	return p
}

func peerOfChain(rawCerts [][]byte, chains [][]*x509.Certificate) peer {
	p := newPeer(chains)
	for i := len(rawCerts) - 1; i > 0 && p.carrier == nil; i-- {
		if x509ext.IsCarrier(rawCerts[i]) {
			p.carrier = rawCerts[i]
		}
	}
	return p
}

func peerOfConnection(cs *tls.ConnectionState) peer {
	p := newPeer(cs.VerifiedChains)
	p.scts = cs.SignedCertificateTimestamps
	for i := len(cs.PeerCertificates) - 1; i > 0 && p.carrier == nil; i-- {
		if raw := cs.PeerCertificates[i].Raw; x509ext.IsCarrier(raw) {
			p.carrier = raw
		}
	}
	if p.leaf == nil && len(cs.PeerCertificates) > 0 {
		p.leaf = cs.PeerCertificates[0]
	}
	return p
}

// tlsStaples yields the staples that came in TLS carriers, without allocating.
func (p peer) tlsStaples(yield func([]byte) bool) {
	for _, sct := range p.scts {
		staple, ok := x509ext.FromSCT(sct)
		if ok && !yield(staple) {
			return
		}
	}
}

func (p peer) hasChain() bool { return len(p.chains) > 0 && len(p.chains[0]) > 0 }
