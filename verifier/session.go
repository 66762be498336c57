package verifier

import (
	"crypto/x509"

	"golang.org/x/crypto/cryptobyte"
)

// extensionSCT is signed_certificate_timestamp (RFC 6962, section 3.3.1).
const extensionSCT = 18

// A session is what a resumed handshake will show of the peer.
type session struct {
	version   uint16
	anonymous bool     // a client that sent no certificate
	sent      [][]byte // the certificates, in DER
	peer      peer
}

// parseSession reads the output of tls.SessionState.Bytes, the only way to the certificates in a
// session. Go releases share ticket keys, so they add to that encoding only at its end; were that
// to change, sessions would stop being resumed. The input comes from crypto/tls, whose limit on
// the certificate message bounds it.
func parseSession(b cryptobyte.String) (s session, ok bool) {
	var secret, extra, entries, chains cryptobyte.String
	if !b.ReadUint16(&s.version) || !b.Skip(1+2+8) || // type, cipher suite, creation time
		!b.ReadUint8LengthPrefixed(&secret) || !b.ReadUint24LengthPrefixed(&extra) ||
		!b.Skip(1+1) || // extended master secret, early data
		!b.ReadUint24LengthPrefixed(&entries) || !b.ReadUint24LengthPrefixed(&chains) {
		return s, false
	}
	s.anonymous = entries.Empty()
	if s.anonymous {
		return s, true
	}
	certs, scts, ok := parseEntries(entries)
	if !ok {
		return s, false
	}
	s.sent = certs
	verified, ok := parseFirstChain(certs[0], chains)
	s.peer = peerOfChain(certs, [][]*x509.Certificate{verified})
	s.peer.scts = scts
	return s, ok
}

// parseEntries reads a list of CertificateEntry (RFC 8446, section 4.4.2).
func parseEntries(entries cryptobyte.String) (certs, scts [][]byte, ok bool) {
	for !entries.Empty() {
		var cert, extensions cryptobyte.String
		if !entries.ReadUint24LengthPrefixed(&cert) || !entries.ReadUint16LengthPrefixed(&extensions) {
			return nil, nil, false
		}
		certs = append(certs, cert)
		isLeaf := len(certs) == 1
		for isLeaf && !extensions.Empty() {
			var kind uint16
			var data, list, sct cryptobyte.String
			if !extensions.ReadUint16(&kind) || !extensions.ReadUint16LengthPrefixed(&data) {
				return nil, nil, false
			}
			if kind == extensionSCT && data.ReadUint16LengthPrefixed(&list) {
				for list.ReadUint16LengthPrefixed(&sct) {
					scts = append(scts, sct)
				}
			}
		}
	}
	return certs, scts, true
}

// parseFirstChain returns the leaf and its issuer. The encoded chains leave the leaf out. There
// are none if the program validates chains itself.
func parseFirstChain(leaf []byte, chains cryptobyte.String) (chain []*x509.Certificate, ok bool) {
	if chains.Empty() {
		return nil, true
	}
	var first, issuer cryptobyte.String
	if !chains.ReadUint24LengthPrefixed(&first) {
		return nil, false
	}
	ders := [][]byte{leaf}
	if first.ReadUint24LengthPrefixed(&issuer) {
		ders = append(ders, issuer)
	}
	chain, err := parseCertificates(ders)
	return chain, err == nil
}
