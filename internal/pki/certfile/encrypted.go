package certfile

import (
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/youmark/pkcs8"
	"software.sslmate.com/src/go-pkcs12"
)

// Limits on the cost of deriving a key from a password. The file sets that cost, so a damaged one
// could otherwise take hours, or terabytes of memory.
const (
	maxIterations = 10_000_000
	maxScryptCost = 1 << 21 // N·r·p: 256 MiB
)

const convertKey = "convert it with: openssl pkey -in KEY -aes256 -out NEW"

func (p *parser) addPKCS12(pfx element) {
	if err := checkCost(pfx, 0); err != nil {
		p.fault("PKCS#12: %w", err)
		return
	}
	key, certs, err := decodePKCS12(pfx.raw, "")
	if errors.Is(err, ErrWrongPassword) {
		var password []byte
		password, err = p.password()
		if err == nil {
			key, certs, err = decodePKCS12(pfx.raw, string(password))
		}
	}
	if err != nil {
		p.fault("PKCS#12: %w", err)
		return
	}
	for _, c := range certs {
		p.addCertificate(c)
	}
	if key != nil {
		p.addKey(storedKey{where: "PKCS#12", open: func() (crypto.PrivateKey, error) { return key, nil }})
	}
}

func decodePKCS12(der []byte, password string) (key crypto.PrivateKey, certs []*x509.Certificate, err error) {
	defer recoverDamaged(&err)
	key, leaf, certs, err := pkcs12.DecodeChain(der, password)
	if err == nil {
		return key, append([]*x509.Certificate{leaf}, certs...), nil
	}
	if errors.Is(err, pkcs12.ErrIncorrectPassword) {
		return nil, nil, ErrWrongPassword
	}
	if certs, err := pkcs12.DecodeTrustStore(der, password); err == nil {
		return nil, certs, nil
	}
	return nil, nil, fmt.Errorf("damaged or unsupported (%w); convert it with: openssl pkcs12 -in FILE -out NEW.pem", err)
}

func (p *parser) decryptPKCS8(info element) (key crypto.PrivateKey, err error) {
	if err := checkCost(info, 0); err != nil {
		return nil, err
	}
	password, err := p.password()
	if err != nil {
		return nil, err
	}
	defer recoverDamaged(&err)
	key, err = pkcs8.ParsePKCS8PrivateKey(info.raw, password)
	switch {
	case err == nil:
		return key, nil
	// The library has no sentinel, and takes an empty password to mean an unencrypted key.
	case len(password) == 0 || strings.Contains(err.Error(), "incorrect password"):
		return nil, ErrWrongPassword
	}
	return nil, fmt.Errorf("unsupported encryption (%w); %s", err, convertKey)
}

// decryptLegacy opens a key with a "Proc-Type: 4,ENCRYPTED" header (RFC 1423).
func (p *parser) decryptLegacy(block *pem.Block) (crypto.PrivateKey, error) {
	password, err := p.password()
	if err != nil {
		return nil, err
	}
	der, err := x509.DecryptPEMBlock(block, password) //nolint:staticcheck // weak, but people have such keys
	if errors.Is(err, x509.IncorrectPasswordError) {
		return nil, ErrWrongPassword
	}
	if err != nil {
		return nil, fmt.Errorf("damaged or unsupported encryption (%w); %s", err, convertKey)
	}
	key, err := parseKey(der)
	if err != nil {
		return nil, ErrWrongPassword // the padding was right by chance
	}
	return key, nil
}

// recoverDamaged turns a panic into an error: the libraries hand unchecked IV and ciphertext lengths to crypto/cipher.
func recoverDamaged(err *error) {
	if recover() != nil {
		*err = errors.New("the encrypted data is damaged")
	}
}

// checkCost bounds the key derivations that are visible in e without a password. PBKDF2, scrypt
// and PKCS#12's own all give their parameters as a salt followed by integers.
func checkCost(e element, depth int) error {
	if depth > maxDepth || e.tag&constructed == 0 && e.tag != tagOctetString {
		return nil
	}
	parts := e.children()
	for i, part := range parts {
		number := func(n int) *big.Int { return new(big.Int).SetBytes(parts[i+n].body[:min(len(parts[i+n].body), 16)]) }
		switch {
		case e.tag != tagSequence:
		case startsWith(parts[i:], tagOctetString, tagInteger, tagInteger, tagInteger):
			cost := number(1)
			cost.Mul(cost, number(2))
			cost.Mul(cost, number(3))
			if cost.Cmp(big.NewInt(maxScryptCost)) > 0 {
				return fmt.Errorf("the scrypt cost is over the limit of %d", maxScryptCost)
			}
		case startsWith(parts[i:], tagOctetString, tagInteger):
			if number(1).Cmp(big.NewInt(maxIterations)) > 0 {
				return fmt.Errorf("the iteration count is over the limit of %d", maxIterations)
			}
		}
		if err := checkCost(part, depth+1); err != nil {
			return err
		}
	}
	return nil
}
