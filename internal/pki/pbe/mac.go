package pbe

import (
	"crypto/hmac"
	"crypto/x509/pkix"
	"fmt"
	"hash"
)

const oidPBMAC1 = "1.2.840.113549.1.5.14"

// A MAC is the check value of a PKCS#12 file, with what is needed to compute it again.
type MAC struct {
	value   []byte
	newHash func() hash.Hash
	derive  func(password []byte) ([]byte, error)
	cost    int64 // of derive
	bmp     bool  // derive takes the password as PKCS#12 encodes it
}

type macData struct {
	Digest     digestInfo
	Salt       []byte
	Iterations int64 `asn1:"optional,default:1"`
}

type digestInfo struct {
	Algorithm pkix.AlgorithmIdentifier
	Value     []byte
}

// ParseMAC reads a DER MacData (RFC 7292, section 4).
func ParseMAC(der []byte) (*MAC, error) {
	var data macData
	if err := unmarshal(der, &data); err != nil {
		return nil, err
	}
	id := data.Digest.Algorithm
	if id.Algorithm.String() == oidPBMAC1 {
		return parsePBMAC1(id.Parameters.FullBytes, data.Digest.Value)
	}

	newHash, err := hashOf(id.Algorithm)
	if err != nil {
		return nil, err
	}
	if err := checkIterations(data.Iterations); err != nil {
		return nil, err
	}
	return &MAC{value: data.Digest.Value, newHash: newHash, cost: data.Iterations, bmp: true, derive: func(password []byte) ([]byte, error) {
		h := newHash()
		return pkcs12KDF(h, forMAC, password, saltAndCount{Salt: data.Salt, Iterations: data.Iterations}, h.Size()), nil
	}}, nil
}

// parsePBMAC1 follows RFC 9579.
func parsePBMAC1(der, value []byte) (*MAC, error) {
	var params struct{ KDF, HMAC pkix.AlgorithmIdentifier }
	if err := unmarshal(der, &params); err != nil {
		return nil, err
	}
	kdf, err := parseKDF(params.KDF)
	if err != nil {
		return nil, err
	}
	newHash, err := hashOf(params.HMAC.Algorithm)
	if err != nil {
		return nil, err
	}

	// The key's length is not itself protected, and a short key could be guessed without the password.
	const shortest, longest = 20, 64
	if kdf.keySize < shortest || kdf.keySize > longest {
		return nil, fmt.Errorf("the MAC's key has %d bytes; it must have from %d to %d", kdf.keySize, shortest, longest)
	}
	return &MAC{value: value, newHash: newHash, cost: kdf.cost, derive: func(password []byte) ([]byte, error) {
		return kdf.derive(password, kdf.keySize)
	}}, nil
}

// Verify checks that the MAC was computed over content, with password.
func (m *MAC) Verify(content, password []byte, budget *Budget) error {
	for _, encoded := range encodings(password, m.bmp) {
		if err := budget.spend(m.cost); err != nil {
			return err
		}
		key, err := m.derive(encoded)
		if err != nil {
			return err
		}
		mac := hmac.New(m.newHash, key)
		mac.Write(content)
		if hmac.Equal(mac.Sum(nil), m.value) {
			return nil
		}
	}
	return ErrWrongPassword
}
