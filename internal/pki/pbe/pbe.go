// Package pbe opens what was encrypted with a password: PBES1 and PBES2 (RFC 8018), the schemes
// and the MAC of PKCS#12 (RFC 7292 and RFC 9579), and OpenSSL's encrypted PEM (RFC 1423).
//
// Many of these are weak, but tools still write them. Nothing here encrypts. The ciphers and hashes
// come from libraries, except Camellia and ARIA, which Go's own libraries lack. Those two use table
// look-ups that depend on the key, so they are fit only for opening a local file.
package pbe

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"strings"
)

var (
	// ErrWrongPassword reports a password that does not fit. Damaged data can look the same.
	ErrWrongPassword = errors.New("wrong password")
	// ErrUnsupported reports an algorithm that this package lacks.
	ErrUnsupported = errors.New("not supported")

	errDamaged = errors.New("the encrypted data is damaged")
)

// A Scheme is one way of encrypting with a password, with its salt and other parameters.
type Scheme struct {
	cipher cipherSpec
	derive func(password []byte) (key, iv []byte, err error)
	cost   int64 // of derive
	bmp    bool  // derive takes the password as PKCS#12 encodes it
}

// Parse reads the DER AlgorithmIdentifier of a scheme.
func Parse(der []byte) (*Scheme, error) {
	var id pkix.AlgorithmIdentifier
	if err := unmarshal(der, &id); err != nil {
		return nil, err
	}
	params := id.Parameters.FullBytes

	const pkcs5, pkcs12 = "1.2.840.113549.1.5.", "1.2.840.113549.1.12.1."
	switch id.Algorithm.String() {
	case pkcs5 + "13":
		return parsePBES2(params)
	case pkcs5 + "3":
		return parsePBES1(params, md5.New, "DES-CBC")
	case pkcs5 + "6":
		return parsePBES1(params, md5.New, "RC2-64-CBC")
	case pkcs5 + "10":
		return parsePBES1(params, sha1.New, "DES-CBC")
	case pkcs5 + "11":
		return parsePBES1(params, sha1.New, "RC2-64-CBC")
	case pkcs12 + "1":
		return parsePKCS12(params, "RC4")
	case pkcs12 + "2":
		return parsePKCS12(params, "RC4-40")
	case pkcs12 + "3":
		return parsePKCS12(params, "DES-EDE3-CBC")
	case pkcs12 + "4":
		return parsePKCS12(params, "DES-EDE-CBC")
	case pkcs12 + "5":
		return parsePKCS12(params, "RC2-CBC")
	case pkcs12 + "6":
		return parsePKCS12(params, "RC2-40-CBC")
	}
	return nil, fmt.Errorf("the encryption scheme %v is %w", id.Algorithm, ErrUnsupported)
}

// ParseDEKInfo reads the value of a PEM block's DEK-Info header, such as "AES-128-CBC,<IV in hex>".
func ParseDEKInfo(header string) (*Scheme, error) {
	name, ivHex, _ := strings.Cut(header, ",")
	iv, err := hex.DecodeString(ivHex)
	if err != nil || len(iv) < 8 {
		return nil, errors.New("the DEK-Info header is missing or damaged")
	}
	c, err := cipherNamed(strings.ToUpper(name))
	if err != nil {
		return nil, err
	}
	return &Scheme{cipher: c, derive: func(password []byte) ([]byte, []byte, error) {
		return pemKDF(password, iv[:8], c.keySize), iv, nil
	}}, nil
}

// Decrypt returns the plaintext. These schemes cannot tell a wrong password by themselves, so
// plausible must say whether the result has the form that the caller expects.
func (s *Scheme) Decrypt(ciphertext, password []byte, budget *Budget, plausible func([]byte) bool) ([]byte, error) {
	for _, encoded := range encodings(password, s.bmp) {
		if err := budget.spend(s.cost); err != nil {
			return nil, err
		}
		key, iv, err := s.derive(encoded)
		if err != nil {
			return nil, err
		}
		plaintext, err := s.cipher.decrypt(key, iv, ciphertext)
		switch {
		case err == nil && plausible(plaintext):
			return plaintext, nil
		case err != nil && !errors.Is(err, errPadding):
			return nil, err
		}
	}
	return nil, ErrWrongPassword
}

// parsePBES1 follows RFC 8018, section 6.1.
func parsePBES1(der []byte, newHash func() hash.Hash, cipherName string) (*Scheme, error) {
	params, err := parseSaltAndCount(der)
	if err != nil {
		return nil, err
	}
	c, err := cipherNamed(cipherName)
	if err != nil {
		return nil, err
	}
	return &Scheme{cipher: c, cost: params.Iterations, derive: func(password []byte) ([]byte, []byte, error) {
		derived := hashRepeatedly(newHash(), params.Iterations, password, params.Salt)
		return derived[:8], derived[8:16], nil
	}}, nil
}

// parsePKCS12 follows RFC 7292, appendix C.
func parsePKCS12(der []byte, cipherName string) (*Scheme, error) {
	params, err := parseSaltAndCount(der)
	if err != nil {
		return nil, err
	}
	c, err := cipherNamed(cipherName)
	if err != nil {
		return nil, err
	}
	return &Scheme{cipher: c, cost: params.Iterations, bmp: true, derive: func(password []byte) ([]byte, []byte, error) {
		key := pkcs12KDF(sha1.New(), forKey, password, params, c.keySize)
		iv := pkcs12KDF(sha1.New(), forIV, password, params, 8)
		return key, iv, nil
	}}, nil
}

// parsePBES2 follows RFC 8018, section 6.2.
func parsePBES2(der []byte) (*Scheme, error) {
	var params struct{ KDF, Cipher pkix.AlgorithmIdentifier }
	if err := unmarshal(der, &params); err != nil {
		return nil, err
	}
	kdf, err := parseKDF(params.KDF)
	if err != nil {
		return nil, err
	}
	c, iv, err := parseCipher(params.Cipher)
	if err != nil {
		return nil, err
	}
	return &Scheme{cipher: c, cost: kdf.cost, derive: func(password []byte) ([]byte, []byte, error) {
		key, err := kdf.derive(password, c.keySize)
		return key, iv, err
	}}, nil
}

// unmarshal drops encoding/asn1's error, which would mean nothing to the file's owner.
func unmarshal[T any](der []byte, out *T) error {
	rest, err := asn1.Unmarshal(der, out)
	if err != nil || len(rest) > 0 {
		return errors.New("the parameters of the encryption or MAC are damaged")
	}
	return nil
}
