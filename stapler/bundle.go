package stapler

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/tls"
	"reflect"
	"slices"
	"time"

	"github.com/ctstaple/ctstaple/internal/stapling"
	"github.com/ctstaple/ctstaple/x509ext"
)

// maxStapleBytes bounds all of a handshake's staples, which may have to share a TLS extension of
// 64 KiB with real SCTs.
const maxStapleBytes = 32 << 10

// A bundle is what is added to a certificate's handshakes. It is immutable.
type bundle struct {
	from    []stapling.Staple
	realSCT int       // how many of scts are not carriers
	expiry  time.Time // of the staple that lasts longest
	cut     bool      // a proof of presence did not fit
	carrier []byte    // a certificate, or nil
	scts    [][]byte
}

func (b *bundle) valid(now time.Time) bool { return b != nil && !now.After(b.expiry) }

// newBundle returns the bundle of some valid staples and real SCTs: nil if there are no staples, and
// old if it is the same.
func newBundle(cfg *Config, old *bundle, from []stapling.Staple, scts [][]byte) (*bundle, error) {
	if from == nil {
		return nil, nil
	}
	if old != nil && slices.EqualFunc(old.from, from, stapling.Staple.Equal) && old.realSCT == len(scts) {
		return old, nil
	}

	b := &bundle{from: from, realSCT: len(scts), scts: scts}
	var staples [][]byte
	for _, s := range from {
		staple, cut, err := s.Encode(cfg.Compact, maxStapleBytes/max(len(cfg.Logs), len(from)))
		if err != nil {
			return nil, err
		}
		staples = append(staples, staple)
		b.cut = b.cut || cut
		if expiry := s.Proofs.Head.Expiry(0); expiry.After(b.expiry) {
			b.expiry = expiry
		}
		if cfg.Carrier == x509ext.TLS {
			b.scts = append(b.scts, x509ext.NewSCT(staple))
		}
	}

	var err error
	if cfg.Carrier == x509ext.X509 {
		b.carrier, err = x509ext.NewCertificate(staples)
	}
	return b, err
}

// A stapledCopy is the caller's certificate with a bundle added. Handshakes share it for as long as
// neither changes.
type stapledCopy struct {
	bundle  *bundle
	scts    [][]byte // the caller's
	stapled tls.Certificate
}

func newStapledCopy(certificate *tls.Certificate, b *bundle) *stapledCopy {
	v := &stapledCopy{bundle: b, scts: slices.Clone(certificate.SignedCertificateTimestamps), stapled: *certificate}
	v.stapled.Certificate = withoutCarriers(certificate.Certificate)
	if b.carrier != nil {
		v.stapled.Certificate = append(v.stapled.Certificate, b.carrier)
	}
	kept := slices.DeleteFunc(slices.Clone(v.scts), func(sct []byte) bool {
		_, isCarrier := x509ext.FromSCT(sct)
		return isCarrier || slices.ContainsFunc(b.scts, func(ours []byte) bool { return bytes.Equal(ours, sct) })
	})
	v.stapled.SignedCertificateTimestamps = slices.Concat(kept, b.scts)
	return v
}

// madeFrom reports whether v is still a copy of c, given that their chains are the same.
func (v *stapledCopy) madeFrom(c *tls.Certificate) bool {
	return bytes.Equal(v.stapled.OCSPStaple, c.OCSPStaple) &&
		slices.EqualFunc(v.scts, c.SignedCertificateTimestamps, bytes.Equal) &&
		slices.Equal(v.stapled.SupportedSignatureAlgorithms, c.SupportedSignatureAlgorithms) &&
		sameKey(v.stapled.PrivateKey, c.PrivateKey)
}

// sameKey reports whether a and b are the very same handle. Two handles on one key count as
// different, since the older may have been closed.
func sameKey(a, b crypto.PrivateKey) bool {
	if a, ok := a.(ed25519.PrivateKey); ok {
		b, ok := b.(ed25519.PrivateKey)
		return ok && len(a) > 0 && len(b) > 0 && &a[0] == &b[0]
	}
	// Comparing a struct that holds a slice would panic.
	return a != nil && (reflect.TypeOf(a).Kind() == reflect.Pointer || reflect.ValueOf(a).Comparable()) && a == b
}
