package certfile

import (
	"crypto"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/pki/pbe"
)

// This package walks PKCS#12 (RFC 7292) itself. The Go libraries for it read only DER, with one
// key, in the layout that OpenSSL writes.
const (
	oidData          = "\x2a\x86\x48\x86\xf7\x0d\x01\x07\x01" // 1.2.840.113549.1.7.1
	oidEncryptedData = "\x2a\x86\x48\x86\xf7\x0d\x01\x07\x06"

	oidBagTypes        = "\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x0a\x01" // 1.2.840.113549.1.12.10.1
	oidKeyBag          = oidBagTypes + "\x01"
	oidShroudedKeyBag  = oidBagTypes + "\x02"
	oidCertBag         = oidBagTypes + "\x03"
	oidCRLBag          = oidBagTypes + "\x04"
	oidSecretBag       = oidBagTypes + "\x05"
	oidSafeContentsBag = oidBagTypes + "\x06"
)

var (
	errNotPKCS12        = errors.New("the file is damaged")
	errPublicKeyProtect = errors.New("the file is damaged, or is protected by a key and not by a password")
)

// A pfxReader adds the contents of one PKCS#12 file to a parser.
type pfxReader struct {
	parser *parser
	bags   int  // how many it has met, for messages
	locked bool // the MAC has shown that the password is not empty
}

func (p *parser) addPKCS12(pfx element) {
	r := &pfxReader{parser: p}
	if err := r.read(pfx.children()); err != nil {
		p.fault("PKCS#12: %w", withConversion(err, convertPKCS12))
	}
}

// read takes the fields of a PFX: its version, its content, and a MAC if it has one.
func (r *pfxReader) read(fields []element) error {
	kind, content, ok := typedValue(fields[1])
	if !ok || kind != oidData {
		return errPublicKeyProtect
	}
	body := content.octets()
	if len(fields) > 2 {
		if err := r.checkMAC(fields[2], body); err != nil {
			return err
		}
	}

	safes, ok := sequence(body)
	if !ok {
		return errNotPKCS12
	}
	for _, safe := range safes {
		bags, err := r.openSafe(safe)
		if err != nil {
			return err
		}
		if err := r.addBags(bags, 0); err != nil {
			return err
		}
	}
	return nil
}

func (r *pfxReader) checkMAC(macData element, body []byte) error {
	mac, err := pbe.ParseMAC(macData.definite())
	if err != nil {
		return err
	}
	return r.withPassword(func(password []byte) error {
		err := mac.Verify(body, password, &r.parser.budget)
		r.locked = err == nil && len(password) > 0
		return err
	})
}

// openSafe returns the encoded bags of one ContentInfo, which may be encrypted (RFC 5652, section 8).
func (r *pfxReader) openSafe(safe element) ([]byte, error) {
	kind, content, ok := typedValue(safe)
	switch {
	case ok && kind == oidData:
		return content.octets(), nil
	case !ok || kind != oidEncryptedData:
		return nil, errPublicKeyProtect
	}

	fields := content.children()
	if !startsWith(fields, tagInteger, tagSequence) {
		return nil, errNotPKCS12
	}
	info := fields[1].children()
	if len(info) != 3 {
		return nil, errNotPKCS12
	}
	return r.decrypt(info[1], info[2])
}

func (r *pfxReader) addBags(safeContents []byte, depth int) error {
	bags, ok := sequence(safeContents)
	if !ok || depth > maxDepth {
		return errNotPKCS12
	}
	for _, bag := range bags {
		kind, value, ok := typedValue(bag)
		if !ok || r.parser.full() {
			return errNotPKCS12
		}
		if err := r.addBag(kind, value, depth); err != nil {
			return err
		}
	}
	return nil
}

func (r *pfxReader) addBag(kind string, value element, depth int) error {
	r.bags++
	where := fmt.Sprintf("PKCS#12 bag %d", r.bags)
	switch kind {
	case oidKeyBag:
		r.parser.addKey(r.parser.derKey(where, value.definite()))
	case oidShroudedKeyBag:
		r.parser.addKey(storedKey{where: where, encrypted: true, open: func() (crypto.PrivateKey, error) { return r.openKey(value) }})
	case oidCertBag, oidCRLBag:
		_, content, ok := typedValue(value)
		if !ok {
			return errNotPKCS12
		}
		r.parser.addSigned(where, content.octets())
	case oidSafeContentsBag:
		return r.addBags(value.raw, depth+1)
	case oidSecretBag:
		r.parser.note("a secret key")
	default:
		r.parser.note("a PKCS#12 bag of an unknown kind")
	}
	return nil
}

// openKey runs after the file has been read, and perhaps concurrently, so it changes nothing in r.
func (r *pfxReader) openKey(info element) (crypto.PrivateKey, error) {
	fields := info.children()
	if len(fields) != 2 {
		return nil, errNotPKCS12
	}
	der, err := r.decrypt(fields[0], fields[1])
	if err != nil {
		return nil, withConversion(err, convertPKCS12)
	}
	return parseKey(der)
}

func (r *pfxReader) decrypt(algorithm, ciphertext element) (plaintext []byte, err error) {
	scheme, err := pbe.Parse(algorithm.definite())
	if err != nil {
		return nil, err
	}
	err = r.withPassword(func(password []byte) (err error) {
		plaintext, err = scheme.Decrypt(ciphertext.octets(), password, &r.parser.budget, isSequence)
		return err
	})
	return plaintext, err
}

// withPassword asks for a password only if the empty one is wrong.
func (r *pfxReader) withPassword(try func(password []byte) error) error {
	if !r.locked {
		if err := try(nil); !errors.Is(err, ErrWrongPassword) {
			return err
		}
	}
	password, err := r.parser.password()
	if err != nil {
		return err
	}
	return try(password)
}

// typedValue splits the shape that a ContentInfo, a SafeBag and a CertBag share: an object
// identifier, and then a value of that type.
func typedValue(e element) (oid string, value element, ok bool) {
	fields := e.children()
	if !startsWith(fields, tagOID, tagContext0) {
		return "", element{}, false
	}
	value, rest, ok := split(fields[1].body)
	return string(fields[0].body), value, ok && len(rest) == 0
}
