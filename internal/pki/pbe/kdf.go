package pbe

import (
	"bytes"
	"crypto/md5"
	"crypto/pbkdf2"
	"crypto/sha1"
	"crypto/x509/pkix"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"slices"
	"unicode/utf16"

	"golang.org/x/crypto/scrypt"
)

// saltAndCount is the parameters of PBES1, and of PKCS#12's schemes.
type saltAndCount struct {
	Salt       []byte
	Iterations int64
}

func parseSaltAndCount(der []byte) (saltAndCount, error) {
	var params saltAndCount
	if err := unmarshal(der, &params); err != nil {
		return params, err
	}
	return params, checkIterations(params.Iterations)
}

func checkIterations(n int64) error {
	if n < 1 || n > maxIterations {
		return fmt.Errorf("the iteration count is %d; it must be from 1 to %d", n, maxIterations)
	}
	return nil
}

// A kdf is a key derivation function of PBES2 or PBMAC1, with its parameters.
type kdf struct {
	derive  func(password []byte, size int) ([]byte, error)
	keySize int // as the parameters state it, or 0
	cost    int64
}

func parseKDF(id pkix.AlgorithmIdentifier) (kdf, error) {
	switch id.Algorithm.String() {
	case "1.2.840.113549.1.5.12":
		return parsePBKDF2(id.Parameters.FullBytes)
	case "1.3.6.1.4.1.11591.4.11":
		return parseScrypt(id.Parameters.FullBytes)
	}
	return kdf{}, fmt.Errorf("the key derivation %v is %w", id.Algorithm, ErrUnsupported)
}

// parsePBKDF2 follows RFC 8018, appendix A.2.
func parsePBKDF2(der []byte) (kdf, error) {
	var params struct {
		Salt       []byte
		Iterations int64
		KeySize    int                      `asn1:"optional"`
		PRF        pkix.AlgorithmIdentifier `asn1:"optional"`
	}
	if err := unmarshal(der, &params); err != nil {
		return kdf{}, err
	}
	if err := checkIterations(params.Iterations); err != nil {
		return kdf{}, err
	}

	newHash := sha1.New
	if params.PRF.Algorithm != nil {
		var err error
		newHash, err = hashOf(params.PRF.Algorithm)
		if err != nil {
			return kdf{}, err
		}
	}
	return kdf{keySize: params.KeySize, cost: params.Iterations, derive: func(password []byte, size int) ([]byte, error) {
		return pbkdf2.Key(newHash, string(password), params.Salt, int(params.Iterations), size)
	}}, nil
}

// parseScrypt follows RFC 7914, section 7.
func parseScrypt(der []byte) (kdf, error) {
	var params struct {
		Salt    []byte
		N, R, P int
		KeySize int `asn1:"optional"`
	}
	if err := unmarshal(der, &params); err != nil {
		return kdf{}, err
	}
	if min(params.N, params.R, params.P) < 1 {
		return kdf{}, errors.New("the scrypt parameters are damaged")
	}
	if params.N > maxScryptCost/params.R/params.P {
		return kdf{}, fmt.Errorf("the scrypt cost is over the limit of %d", maxScryptCost)
	}
	cost := int64(params.N * params.R * params.P)
	return kdf{keySize: params.KeySize, cost: cost, derive: func(password []byte, size int) ([]byte, error) {
		return scrypt.Key(password, params.Salt, params.N, params.R, params.P, size)
	}}, nil
}

// hashRepeatedly hashes the parts, and then the hash, until it has hashed n times. This is PBKDF1.
func hashRepeatedly(h hash.Hash, n int64, parts ...[]byte) []byte {
	sum := slices.Concat(parts...)
	for range n {
		h.Reset()
		h.Write(sum)
		sum = h.Sum(sum[:0])
	}
	return sum
}

// pemKDF is OpenSSL's EVP_BytesToKey, as its PEM encryption calls it.
func pemKDF(password, salt []byte, size int) []byte {
	var key, sum []byte
	for len(key) < size {
		sum = hashRepeatedly(md5.New(), 1, sum, password, salt)
		key = append(key, sum...)
	}
	return key[:size]
}

// What pkcs12KDF derives (RFC 7292, appendix B.3).
const (
	forKey = 1
	forIV  = 2
	forMAC = 3
)

// pkcs12KDF follows RFC 7292, appendix B.2.
func pkcs12KDF(h hash.Hash, purpose byte, password []byte, params saltAndCount, size int) []byte {
	blockSize := h.BlockSize()
	diversifier := bytes.Repeat([]byte{purpose}, blockSize)
	input := slices.Concat(fillBlocks(params.Salt, blockSize), fillBlocks(password, blockSize))

	var derived []byte
	for len(derived) < size {
		sum := hashRepeatedly(h, params.Iterations, diversifier, input)
		derived = append(derived, sum...)

		addend := fillBlocks(sum, blockSize)
		for block := range slices.Chunk(input, blockSize) {
			carry := 1 // each block, as a big-endian number, grows by addend + 1
			for i := range slices.Backward(block) {
				carry += int(block[i]) + int(addend[i])
				block[i] = byte(carry)
				carry >>= 8
			}
		}
	}
	return derived[:size]
}

// fillBlocks repeats data up to the end of the last block that it reaches into.
func fillBlocks(data []byte, blockSize int) []byte {
	filled := make([]byte, (len(data)+blockSize-1)/blockSize*blockSize)
	for i := range filled {
		filled[i] = data[i%len(data)]
	}
	return filled
}

// encodings returns the forms in which a tool may have given password to a key derivation.
// PKCS#12's own takes a BMPString: UTF-16 with a zero at the end. But some tools make an empty
// password no bytes at all, and OpenSSL before 1.1 took each byte of UTF-8 for a character.
// The other derivations take the bytes as typed, but NSS gives some of them a BMPString too.
func encodings(password []byte, bmp bool) [][]byte {
	if !bmp {
		return [][]byte{password, bmpString(bytes.Runes(password))}
	}
	if len(password) == 0 {
		return [][]byte{bmpString(nil), nil}
	}
	var bytewise []rune
	for _, b := range password {
		bytewise = append(bytewise, rune(b))
	}
	return slices.CompactFunc([][]byte{bmpString(bytes.Runes(password)), bmpString(bytewise)}, bytes.Equal)
}

func bmpString(text []rune) []byte {
	var encoded []byte
	for _, unit := range utf16.Encode(text) {
		encoded = binary.BigEndian.AppendUint16(encoded, unit)
	}
	return append(encoded, 0, 0)
}
