package pbe

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/sha512"
	"encoding/asn1"
	"fmt"
	"hash"

	"github.com/emmansun/gmsm/sm3"
	"golang.org/x/crypto/blake2b"
	"golang.org/x/crypto/blake2s"
	"golang.org/x/crypto/md4"       //nolint:staticcheck // weak, but openssl writes it
	"golang.org/x/crypto/ripemd160" //nolint:staticcheck // likewise
)

// hashOf returns the hash function that oid names, by itself or as part of an HMAC.
func hashOf(oid asn1.ObjectIdentifier) (func() hash.Hash, error) {
	const rsadsi, nist, ipsec = "1.2.840.113549.2.", "2.16.840.1.101.3.4.2.", "1.3.6.1.5.5.8.1."
	switch oid.String() {
	case rsadsi + "5", rsadsi + "6", ipsec + "1":
		return md5.New, nil
	case "1.3.14.3.2.26", rsadsi + "7", ipsec + "2":
		return sha1.New, nil
	case nist + "4", rsadsi + "8":
		return sha256.New224, nil
	case nist + "1", rsadsi + "9":
		return sha256.New, nil
	case nist + "2", rsadsi + "10":
		return sha512.New384, nil
	case nist + "3", rsadsi + "11":
		return sha512.New, nil
	case nist + "5", rsadsi + "12":
		return sha512.New512_224, nil
	case nist + "6", rsadsi + "13":
		return sha512.New512_256, nil
	case nist + "7", nist + "13":
		return func() hash.Hash { return sha3.New224() }, nil
	case nist + "8", nist + "14":
		return func() hash.Hash { return sha3.New256() }, nil
	case nist + "9", nist + "15":
		return func() hash.Hash { return sha3.New384() }, nil
	case nist + "10", nist + "16":
		return func() hash.Hash { return sha3.New512() }, nil
	case rsadsi + "4":
		return md4.New, nil
	case "1.3.36.3.2.1":
		return ripemd160.New, nil
	case "1.2.156.10197.1.401":
		return sm3.New, nil
	case "1.3.6.1.4.1.1722.12.2.1.16":
		return unkeyed(blake2b.New512), nil
	case "1.3.6.1.4.1.1722.12.2.2.8":
		return unkeyed(blake2s.New256), nil
	}
	return nil, fmt.Errorf("the hash function %v is %w", oid, ErrUnsupported)
}

func unkeyed(newBLAKE2 func(key []byte) (hash.Hash, error)) func() hash.Hash {
	return func() hash.Hash {
		h, _ := newBLAKE2(nil) // it fails only for a key that is too long
		return h
	}
}
