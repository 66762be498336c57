package crl

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	_ "crypto/md5" // to tell whose list is being refused
	"crypto/rsa"
	_ "crypto/sha1"   // for crypto.SHA1
	_ "crypto/sha3"   // for crypto.SHA3_256 and its kin
	_ "crypto/sha512" // for crypto.SHA384 and crypto.SHA512
	"fmt"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

type scheme int

const (
	schemePKCS1 scheme = iota + 1
	schemePSS
	schemeECDSA
	schemeEd25519
)

// signature is what it takes to verify a list after its bytes are gone.
type signature struct {
	unsupported error // set if the signature cannot be checked
	scheme      scheme
	hash        crypto.Hash
	saltLength  int
	message     []byte // the digest of the TBSCertList, or for Ed25519 all of it
	value       []byte
}

func refuseAlgorithm(name string) signature {
	return signature{unsupported: fmt.Errorf("%w: %s", ErrAlgorithm, name)}
}

// parseAlgorithm parses the content of an AlgorithmIdentifier.
func parseAlgorithm(s cryptobyte.String) signature {
	id := readOID(&s)
	pkcs1 := map[string]crypto.Hash{
		"1.2.840.113549.1.1.4":    crypto.MD5,
		"1.2.840.113549.1.1.5":    crypto.SHA1,
		"1.3.14.3.2.29":           crypto.SHA1,
		"1.2.840.113549.1.1.14":   crypto.SHA224,
		"1.2.840.113549.1.1.11":   crypto.SHA256,
		"1.2.840.113549.1.1.12":   crypto.SHA384,
		"1.2.840.113549.1.1.13":   crypto.SHA512,
		"2.16.840.1.101.3.4.3.14": crypto.SHA3_256,
		"2.16.840.1.101.3.4.3.15": crypto.SHA3_384,
		"2.16.840.1.101.3.4.3.16": crypto.SHA3_512,
	}
	withECDSA := map[string]crypto.Hash{
		"1.2.840.10045.4.1":       crypto.SHA1,
		"1.2.840.10045.4.3.1":     crypto.SHA224,
		"1.2.840.10045.4.3.2":     crypto.SHA256,
		"1.2.840.10045.4.3.3":     crypto.SHA384,
		"1.2.840.10045.4.3.4":     crypto.SHA512,
		"2.16.840.1.101.3.4.3.10": crypto.SHA3_256,
		"2.16.840.1.101.3.4.3.11": crypto.SHA3_384,
		"2.16.840.1.101.3.4.3.12": crypto.SHA3_512,
	}
	switch {
	case pkcs1[id] != 0:
		return signature{scheme: schemePKCS1, hash: pkcs1[id]}
	case withECDSA[id] != 0:
		return signature{scheme: schemeECDSA, hash: withECDSA[id]}
	case id == "1.2.840.113549.1.1.10":
		return parsePSS(s)
	case id == "1.3.101.112":
		return signature{scheme: schemeEd25519}
	case id == "1.2.840.113549.1.1.2":
		return refuseAlgorithm("MD2 is insecure")
	case id == "1.2.840.10040.4.3", id == "2.16.840.1.101.3.4.3.2":
		return refuseAlgorithm("DSA")
	}
	return refuseAlgorithm(id)
}

// underFirstRules reports whether the first rules took this algorithm. See [List.NeedsUpgrade].
func (s *signature) underFirstRules() bool {
	return s.scheme == schemeEd25519 || s.hash == crypto.SHA256 || s.hash == crypto.SHA384 || s.hash == crypto.SHA512
}

func readOID(s *cryptobyte.String) string {
	var id []byte
	if !s.ReadASN1Bytes(&id, asn1.OBJECT_IDENTIFIER) {
		id = nil
	}
	return oid(id).String()
}

// parsePSS parses RSASSA-PSS-params (RFC 4055, 3.1).
func parsePSS(s cryptobyte.String) signature {
	const oidSHA1, oidMGF1 = "1.3.14.3.2.26", "1.2.840.113549.1.1.8"
	var params, hash, mask, mgf cryptobyte.String
	var salt, trailer int
	if !s.ReadASN1(&params, asn1.SEQUENCE) ||
		!params.ReadOptionalASN1(&hash, nil, constructed(0)) ||
		!params.ReadOptionalASN1(&mask, nil, constructed(1)) ||
		!params.ReadOptionalASN1Integer(&salt, constructed(2), 20) || salt < 0 || salt > maxField ||
		!params.ReadOptionalASN1Integer(&trailer, constructed(3), 1) || trailer != 1 || !params.Empty() {
		return refuseAlgorithm("RSA-PSS with bad parameters")
	}
	id, maskID := oidSHA1, oidSHA1 // the defaults
	if !hash.Empty() {
		id = hashOID(hash)
	}
	if !mask.Empty() {
		maskID = ""
		if mask.ReadASN1(&mgf, asn1.SEQUENCE) && readOID(&mgf) == oidMGF1 {
			maskID = hashOID(mgf)
		}
	}
	if maskID != id {
		return refuseAlgorithm("RSA-PSS whose mask is not MGF1 with the message's hash")
	}
	h, ok := map[string]crypto.Hash{
		oidSHA1:                  crypto.SHA1,
		"2.16.840.1.101.3.4.2.4": crypto.SHA224,
		"2.16.840.1.101.3.4.2.1": crypto.SHA256,
		"2.16.840.1.101.3.4.2.2": crypto.SHA384,
		"2.16.840.1.101.3.4.2.3": crypto.SHA512,
	}[id]
	if !ok {
		return refuseAlgorithm("RSA-PSS with hash " + id)
	}
	return signature{scheme: schemePSS, hash: h, saltLength: salt}
}

func hashOID(identifier cryptobyte.String) string {
	var s cryptobyte.String
	if !identifier.ReadASN1(&s, asn1.SEQUENCE) {
		s = nil
	}
	return readOID(&s)
}

func (s *signature) verify(key crypto.PublicKey) error {
	if s.unsupported != nil {
		return s.unsupported
	}
	var ok bool
	switch key := key.(type) {
	case *rsa.PublicKey:
		ok = s.scheme == schemePKCS1 && rsa.VerifyPKCS1v15(key, s.hash, s.message, s.value) == nil ||
			s.scheme == schemePSS && rsa.VerifyPSS(key, s.hash, s.message, s.value, &rsa.PSSOptions{SaltLength: s.saltLength}) == nil
	case *ecdsa.PublicKey:
		ok = s.scheme == schemeECDSA && ecdsa.VerifyASN1(key, s.message, s.value)
	case ed25519.PublicKey:
		ok = s.scheme == schemeEd25519 && ed25519.Verify(key, s.message, s.value)
	default:
		return fmt.Errorf("%w: the issuer's key is not RSA, ECDSA or Ed25519", ErrAlgorithm)
	}
	if !ok {
		return ErrSignature
	}
	return nil
}
