package pbe

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/rc4"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/zmap/rc2"
	"golang.org/x/crypto/blowfish" //nolint:staticcheck // weak, but people have such files
	"golang.org/x/crypto/cast5"    //nolint:staticcheck // likewise
)

var errPadding = errors.New("bad padding")

// A cipherSpec is a cipher in one mode.
type cipherSpec struct {
	keySize  int
	newBlock func(key []byte) (cipher.Block, error) // nil for RC4
	mode     string
}

// cipherNamed returns the cipher that OpenSSL knows by name.
func cipherNamed(name string) (cipherSpec, error) {
	switch name {
	case "RC4":
		return cipherSpec{keySize: 16}, nil
	case "RC4-40":
		return cipherSpec{keySize: 5}, nil
	}

	for _, mode := range []string{"CBC", "ECB", "CFB", "OFB", "CTR"} {
		family, ok := strings.CutSuffix(name, "-"+mode)
		if c, known := blockCiphers()[family]; ok && known {
			c.mode = mode
			return c, nil
		}
	}
	return cipherSpec{}, fmt.Errorf("the cipher %.40s is %w", name, ErrUnsupported)
}

func blockCiphers() map[string]cipherSpec {
	twoKeyDES := func(key []byte) (cipher.Block, error) { return des.NewTripleDESCipher(slices.Concat(key, key[:8])) }
	newBlowfish := func(key []byte) (cipher.Block, error) { return blowfish.NewCipher(key) }
	newCAST5 := func(key []byte) (cipher.Block, error) { return cast5.NewCipher(key) }
	return map[string]cipherSpec{
		"AES-128":  {keySize: 16, newBlock: aes.NewCipher},
		"AES-192":  {keySize: 24, newBlock: aes.NewCipher},
		"AES-256":  {keySize: 32, newBlock: aes.NewCipher},
		"DES":      {keySize: 8, newBlock: des.NewCipher},
		"DES-EDE":  {keySize: 16, newBlock: twoKeyDES},
		"DES-EDE3": {keySize: 24, newBlock: des.NewTripleDESCipher},
		"BF":       {keySize: 16, newBlock: newBlowfish},
		"CAST5":    {keySize: 16, newBlock: newCAST5},
		"RC2":      {keySize: 16, newBlock: rc2.NewCipher},
		"RC2-64":   {keySize: 8, newBlock: rc2.NewCipher},
		"RC2-40":   {keySize: 5, newBlock: rc2.NewCipher},
	}
}

// parseCipher reads the encryption scheme of PBES2 (RFC 8018, appendix B.2).
func parseCipher(id pkix.AlgorithmIdentifier) (c cipherSpec, iv []byte, err error) {
	name := cipherName(id.Algorithm.String())
	iv = id.Parameters.Bytes
	if name == "RC2-CBC" {
		var params struct {
			Version int // stands for the key's size
			IV      []byte
		}
		if err := unmarshal(id.Parameters.FullBytes, &params); err != nil {
			return cipherSpec{}, nil, err
		}
		name = rc2Name(params.Version)
		iv = params.IV
	}
	c, err = cipherNamed(name)
	return c, iv, err
}

func rc2Name(version int) string {
	switch version {
	case 160:
		return "RC2-40-CBC"
	case 120:
		return "RC2-64-CBC"
	case 58:
		return "RC2-CBC"
	}
	return fmt.Sprintf("RC2 of version %d", version)
}

// cipherName returns OpenSSL's name for a cipher. It also names some that are not supported, for messages.
func cipherName(oid string) string {
	const nist, oiw = "2.16.840.1.101.3.4.1.", "1.3.14.3.2."
	names := map[string]string{
		nist + "1": "AES-128-ECB", nist + "2": "AES-128-CBC", nist + "3": "AES-128-OFB", nist + "4": "AES-128-CFB",
		nist + "21": "AES-192-ECB", nist + "22": "AES-192-CBC", nist + "23": "AES-192-OFB", nist + "24": "AES-192-CFB",
		nist + "41": "AES-256-ECB", nist + "42": "AES-256-CBC", nist + "43": "AES-256-OFB", nist + "44": "AES-256-CFB",
		oiw + "6": "DES-ECB", oiw + "7": "DES-CBC", oiw + "8": "DES-OFB", oiw + "9": "DES-CFB", oiw + "17": "DES-EDE-ECB",

		"1.2.840.113549.3.2":     "RC2-CBC",
		"1.2.840.113549.3.4":     "RC4",
		"1.2.840.113549.3.7":     "DES-EDE3-CBC",
		"1.3.6.1.4.1.3029.1.2":   "BF-CBC",
		"1.2.840.113533.7.66.10": "CAST5-CBC",
	}
	if name, ok := names[oid]; ok {
		return name
	}
	for arc, family := range map[string]string{
		"1.2.392.200011.61.1.1.1.": "CAMELLIA",
		"1.2.410.200046.1.1.":      "ARIA",
		"1.2.410.200004.1.":        "SEED",
		"1.2.156.10197.1.104.":     "SM4",
	} {
		if strings.HasPrefix(oid, arc) {
			return family
		}
	}
	return oid
}

func (c cipherSpec) decrypt(key, iv, ciphertext []byte) ([]byte, error) {
	plaintext := make([]byte, len(ciphertext))
	if c.newBlock == nil {
		stream, err := rc4.NewCipher(key)
		if err != nil {
			return nil, err
		}
		stream.XORKeyStream(plaintext, ciphertext)
		return plaintext, nil
	}

	block, err := c.newBlock(key)
	if err != nil {
		return nil, err
	}
	size := block.BlockSize()
	if c.mode != "ECB" && len(iv) != size {
		return nil, errDamaged
	}
	if stream := c.stream(block, iv); stream != nil {
		stream.XORKeyStream(plaintext, ciphertext)
		return plaintext, nil
	}

	if len(ciphertext) == 0 || len(ciphertext)%size != 0 {
		return nil, errDamaged
	}
	if c.mode == "CBC" {
		cipher.NewCBCDecrypter(block, iv).CryptBlocks(plaintext, ciphertext)
	} else {
		for i := 0; i < len(ciphertext); i += size {
			block.Decrypt(plaintext[i:], ciphertext[i:])
		}
	}
	return unpad(plaintext, size)
}

// stream returns nil for the modes that work on whole blocks.
func (c cipherSpec) stream(block cipher.Block, iv []byte) cipher.Stream {
	switch c.mode {
	case "CFB":
		return cipher.NewCFBDecrypter(block, iv) //nolint:staticcheck // the file chose the mode
	case "OFB":
		return cipher.NewOFB(block, iv) //nolint:staticcheck // likewise
	case "CTR":
		return cipher.NewCTR(block, iv)
	}
	return nil
}

func unpad(padded []byte, blockSize int) ([]byte, error) {
	last := padded[len(padded)-1]
	plaintext, ok := bytes.CutSuffix(padded, bytes.Repeat([]byte{last}, int(last)))
	if !ok || last == 0 || int(last) > blockSize {
		return nil, errPadding
	}
	return plaintext, nil
}
