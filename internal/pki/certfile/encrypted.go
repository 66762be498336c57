package certfile

import (
	"crypto"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/ctstaple/ctstaple/internal/pki/pbe"
)

const (
	convertKey    = "openssl pkey -in KEY -aes256 -out NEW"
	convertPKCS12 = "openssl pkcs12 -in FILE -out NEW.pem"
)

// decryptPKCS8 opens an EncryptedPrivateKeyInfo (RFC 5958, section 3).
func (p *parser) decryptPKCS8(info element) (crypto.PrivateKey, error) {
	parts := info.children()
	scheme, err := pbe.Parse(parts[0].definite())
	if err != nil {
		return nil, withConversion(err, convertKey)
	}
	return p.decryptKey(scheme, parts[1].body)
}

// decryptLegacy opens a key with a "Proc-Type: 4,ENCRYPTED" header (RFC 1423).
func (p *parser) decryptLegacy(block *pem.Block) (crypto.PrivateKey, error) {
	scheme, err := pbe.ParseDEKInfo(block.Headers["DEK-Info"])
	if err != nil {
		return nil, withConversion(err, convertKey)
	}
	return p.decryptKey(scheme, block.Bytes)
}

func (p *parser) decryptKey(scheme *pbe.Scheme, ciphertext []byte) (crypto.PrivateKey, error) {
	password, err := p.password()
	if err != nil {
		return nil, err
	}
	der, err := scheme.Decrypt(ciphertext, password, &p.budget, isSequence)
	if err != nil {
		return nil, err
	}
	return parseKey(der)
}

// isSequence tells a plaintext from the noise that a wrong password gives.
func isSequence(data []byte) bool {
	_, ok := sequence(data)
	return ok
}

// withConversion adds the command that helps, if err is about an algorithm that cannot be read.
func withConversion(err error, command string) error {
	if errors.Is(err, pbe.ErrUnsupported) {
		return fmt.Errorf("%w; convert it with: %s", err, command)
	}
	return err
}
