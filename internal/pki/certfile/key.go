package certfile

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
)

// A storedKey is opened only on demand, so that reading a chain never asks for a password.
type storedKey struct {
	where     string
	encrypted bool
	open      func() (crypto.PrivateKey, error)
}

// Key returns the file's private key for leaf, which may come from another file.
func (f *File) Key(leaf *x509.Certificate) (crypto.Signer, error) {
	var failure error
	var other crypto.Signer // a key that is not leaf's

	// Plain keys come first, so that a password is asked for only if none of them fits.
	for _, encrypted := range []bool{false, true} {
		for _, k := range f.keys {
			if k.encrypted != encrypted {
				continue
			}
			signer, err := k.signer()
			switch {
			case err == nil && sameKey(signer.Public(), leaf.PublicKey):
				return signer, nil
			case err == nil:
				other = signer
			case failure == nil:
				failure = f.errorf("%s: %w", k.where, err)
			}
		}
	}

	switch {
	case failure != nil:
		return nil, failure
	case len(f.faults) > 0:
		return nil, f.faults[0]
	case other == nil:
		return nil, f.errorf("%w%s", ErrNoKey, f.foundOnly())
	}
	return nil, f.errorf("the private key (%s) does not match the certificate %s, which is for another key (%s)",
		keyKind(other.Public()), describe(leaf), keyKind(leaf.PublicKey))
}

func (k storedKey) signer() (crypto.Signer, error) {
	key, err := k.open()
	if err != nil {
		return nil, err
	}
	signer, ok := key.(crypto.Signer)
	if !ok {
		return nil, errors.New("this kind of key cannot sign")
	}
	return signer, nil
}

func (p *parser) pemKey(where string, block *pem.Block) storedKey {
	switch {
	case block.Type == "OPENSSH PRIVATE KEY":
		return storedKey{where: where, open: func() (crypto.PrivateKey, error) {
			return nil, errors.New("this is an SSH key, not a certificate's")
		}}
	case len(block.Headers) > 0:
		return storedKey{where: where, encrypted: true, open: func() (crypto.PrivateKey, error) { return p.decryptLegacy(block) }}
	}
	return p.derKey(where, block.Bytes)
}

func (p *parser) derKey(where string, der []byte) storedKey {
	if e, _, ok := split(der); ok && startsWith(e.children(), tagSequence, tagOctetString) {
		return storedKey{where: where, encrypted: true, open: func() (crypto.PrivateKey, error) { return p.decryptPKCS8(e) }}
	}
	return storedKey{where: where, open: func() (crypto.PrivateKey, error) { return parseKey(der) }}
}

// parseKey drops the parsers' errors, which may quote what they were reading.
func parseKey(der []byte) (crypto.PrivateKey, error) {
	if key, err := x509.ParsePKCS8PrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParsePKCS1PrivateKey(der); err == nil {
		return key, nil
	}
	if key, err := x509.ParseECPrivateKey(der); err == nil {
		return key, nil
	}
	if key := parseUnnamedCurveKey(der); key != nil {
		return key, nil
	}
	return nil, errors.New("the key is damaged, or is not RSA, ECDSA on a NIST curve or Ed25519")
}

// parseUnnamedCurveKey reads an EC key whose curve is spelled out, as with OpenSSL's "-param_enc explicit",
// or left out, as when certtool rewrites a PKCS#8 key. The curve is the one on which the private key
// gives the public key that is stored beside it. It returns nil if there is none.
func parseUnnamedCurveKey(der []byte) *ecdsa.PrivateKey {
	fields, _ := sequence(der)
	if startsWith(fields, tagInteger, tagSequence, tagOctetString) { // PKCS#8, around SEC1
		fields, _ = sequence(fields[2].body)
	}
	if !startsWith(fields, tagInteger, tagOctetString) {
		return nil
	}

	stored := fields[len(fields)-1].body // [1] BIT STRING, which ends with the point
	for _, curve := range []elliptic.Curve{elliptic.P256(), elliptic.P384(), elliptic.P521()} {
		key, err := ecdsa.ParseRawPrivateKey(curve, fields[1].body)
		if err != nil {
			continue
		}
		if point, err := key.PublicKey.Bytes(); err == nil && bytes.HasSuffix(stored, point) {
			return key
		}
	}
	return nil
}

func sameKey(a, b crypto.PublicKey) bool {
	key, ok := a.(interface{ Equal(crypto.PublicKey) bool })
	return ok && key.Equal(b)
}

func keyKind(key crypto.PublicKey) string {
	switch key := key.(type) {
	case *rsa.PublicKey:
		return fmt.Sprintf("RSA %d", key.N.BitLen())
	case *ecdsa.PublicKey:
		return "ECDSA " + key.Params().Name
	case ed25519.PublicKey:
		return "Ed25519"
	}
	return "unknown type"
}
