package entry

import (
	"bytes"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/scheme/tbs"
	"github.com/ctstaple/ctstaple/proof"
)

// A Digest is a SHA-256 hash.
type Digest = [32]byte

// A Cert is the signed_entry of RFC 6962, section 3.4.
type Cert struct {
	Precert       bool
	IssuerKeyHash Digest // of a precertificate only
	DER           []byte // the certificate, or a precertificate's TBSCertificate without the poison
}

// IsPrecert reports whether cert has the CT poison extension.
func IsPrecert(cert *x509.Certificate) bool {
	return ctExtension(cert, arcPoison) != nil
}

// CheckPrecert refuses a precertificate that must not get an SCT, and passes any other certificate.
// It is a rule for new submissions: entries that break it may exist, and stay valid.
func CheckPrecert(cert *x509.Certificate) error {
	poison := ctExtension(cert, arcPoison)
	switch {
	case poison == nil:
		return nil
	case !poison.Critical:
		return errors.New("the precertificate's poison extension is not critical (RFC 6962, section 3.1)")
	case !bytes.Equal(poison.Value, asn1.NullBytes):
		return errors.New("the precertificate's poison extension is not an ASN.1 NULL (RFC 6962, section 3.1)")
	case ctExtension(cert, arcSCTList) != nil:
		// NewCert drops the list, but the CA would check the SCT with only the poison dropped.
		return errors.New("the precertificate has an SCT list, which belongs only in the final certificate (RFC 6962, section 3.3)")
	}
	return nil
}

// The last arcs of the object identifiers of RFC 6962's extensions.
const (
	arcSCTList = 2
	arcPoison  = 3
)

func ctExtension(cert *x509.Certificate, arc int) *pkix.Extension {
	oid := asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 11129, 2, 4, arc}
	for i, e := range cert.Extensions {
		if e.Id.Equal(oid) {
			return &cert.Extensions[i]
		}
	}
	return nil
}

// NewCert returns the form in which cert is logged.
func NewCert(cert, issuer *x509.Certificate) (Cert, error) {
	if !IsPrecert(cert) {
		return Cert{DER: cert.Raw}, nil
	}
	der, err := tbs.Strip(cert.RawTBSCertificate)
	return Cert{Precert: true, IssuerKeyHash: sha256.Sum256(issuer.RawSubjectPublicKeyInfo), DER: der}, err
}

// Equal reports whether c and other are the same encoding.
func (c Cert) Equal(other Cert) bool {
	return c.Precert == other.Precert && c.IssuerKeyHash == other.IssuerKeyHash && slices.Equal(c.DER, other.DER)
}

func (c Cert) tbs() ([]byte, error) {
	if c.Precert {
		return c.DER, nil
	}
	return tbs.Of(c.DER)
}

// Facts returns what the log indexes of c.
func (c Cert) Facts() (*tbs.Facts, error) {
	der, err := c.tbs()
	if err != nil {
		return nil, err
	}
	return tbs.Parse(der)
}

// ID returns the ID that c has if issuer issued it.
func (c Cert) ID(issuer *x509.Certificate) (proof.CertID, error) {
	der, err := c.tbs()
	if err != nil {
		return proof.CertID{}, err
	}
	return tbs.ID(sha256.Sum256(issuer.RawSubjectPublicKeyInfo), der)
}

// Parse returns c as a certificate. That of a precertificate has no signature.
func (c Cert) Parse() (*x509.Certificate, error) {
	if c.Precert {
		return tbs.Unsigned(c.DER)
	}
	return x509.ParseCertificate(c.DER)
}

func (c Cert) add(b *cryptobyte.Builder) {
	if c.Precert {
		b.AddUint16(1)
		b.AddBytes(c.IssuerKeyHash[:])
	} else {
		b.AddUint16(0)
	}
	add24(b, c.DER)
}

func (c *Cert) read(s *cryptobyte.String) bool {
	var kind uint16
	if !s.ReadUint16(&kind) || kind > 1 {
		return false
	}
	c.Precert = kind == 1
	return (!c.Precert || s.CopyBytes(c.IssuerKeyHash[:])) && read24(s, &c.DER)
}

func add24(b *cryptobyte.Builder, data []byte) {
	if len(data) >= 1<<24 {
		b.SetError(errors.New("too long for a 24-bit length"))
	}
	b.AddUint24(uint32(len(data)))
	b.AddBytes(data)
}

func read24(s *cryptobyte.String, data *[]byte) bool {
	return s.ReadUint24LengthPrefixed((*cryptobyte.String)(data))
}

// addChain writes the certificate_chain of RFC 6962, section 3.1.
func addChain(b *cryptobyte.Builder, chain [][]byte) {
	b.AddUint24LengthPrefixed(func(b *cryptobyte.Builder) {
		for _, der := range chain {
			add24(b, der)
		}
	})
}

func readChain(s *cryptobyte.String, chain *[][]byte) bool {
	var list cryptobyte.String
	if !s.ReadUint24LengthPrefixed(&list) {
		return false
	}
	for !list.Empty() {
		var der []byte
		if !read24(&list, &der) {
			return false
		}
		*chain = append(*chain, der)
	}
	return true
}
