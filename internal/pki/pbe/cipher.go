package pbe

import (
	"bytes"
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"crypto/des"
	"crypto/rc4"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/emmansun/gmsm/sm4"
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
		"AES-128":      {keySize: 16, newBlock: aes.NewCipher},
		"AES-192":      {keySize: 24, newBlock: aes.NewCipher},
		"AES-256":      {keySize: 32, newBlock: aes.NewCipher},
		"ARIA-128":     {keySize: 16, newBlock: newARIA},
		"ARIA-192":     {keySize: 24, newBlock: newARIA},
		"ARIA-256":     {keySize: 32, newBlock: newARIA},
		"CAMELLIA-128": {keySize: 16, newBlock: newCamellia},
		"CAMELLIA-192": {keySize: 24, newBlock: newCamellia},
		"CAMELLIA-256": {keySize: 32, newBlock: newCamellia},
		"SM4":          {keySize: 16, newBlock: sm4.NewCipher},
		"DES":          {keySize: 8, newBlock: des.NewCipher},
		"DES-EDE":      {keySize: 16, newBlock: twoKeyDES},
		"DES-EDE3":     {keySize: 24, newBlock: des.NewTripleDESCipher},
		"BF":           {keySize: 16, newBlock: newBlowfish},
		"CAST5":        {keySize: 16, newBlock: newCAST5},
		"RC2":          {keySize: 16, newBlock: rc2.NewCipher},
		"RC2-64":       {keySize: 8, newBlock: rc2.NewCipher},
		"RC2-40":       {keySize: 5, newBlock: rc2.NewCipher},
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
	const oiw, ntt, gm = "1.3.14.3.2.", "1.2.392.200011.61.1.1.1.", "1.2.156.10197.1.104."
	names := map[string]string{
		oiw + "6": "DES-ECB", oiw + "7": "DES-CBC", oiw + "8": "DES-OFB", oiw + "9": "DES-CFB", oiw + "17": "DES-EDE-ECB",
		ntt + "2": "CAMELLIA-128-CBC", ntt + "3": "CAMELLIA-192-CBC", ntt + "4": "CAMELLIA-256-CBC",
		gm + "1": "SM4-ECB", gm + "2": "SM4-CBC", gm + "3": "SM4-OFB", gm + "4": "SM4-CFB", gm + "7": "SM4-CTR",

		"1.2.840.113549.3.2":     "RC2-CBC",
		"1.2.840.113549.3.4":     "RC4",
		"1.2.840.113549.3.7":     "DES-EDE3-CBC",
		"1.3.6.1.4.1.3029.1.2":   "BF-CBC",
		"1.2.840.113533.7.66.10": "CAST5-CBC",
	}

	// These families number their modes in the same way for each size of key.
	for _, family := range []struct {
		name, arc string
		step      int // from one size to the next
		modes     map[int]string
	}{
		{"AES", "2.16.840.1.101.3.4.1", 20, map[int]string{1: "ECB", 2: "CBC", 3: "OFB", 4: "CFB", 6: "GCM"}},
		{"ARIA", "1.2.410.200046.1.1", 5, map[int]string{1: "ECB", 2: "CBC", 3: "CFB", 4: "OFB", 5: "CTR"}},
		{"CAMELLIA", "0.3.4401.5.3.1.9", 20, map[int]string{1: "ECB", 3: "OFB", 4: "CFB", 9: "CTR"}},
	} {
		for i, bits := range []int{128, 192, 256} {
			for number, mode := range family.modes {
				names[fmt.Sprintf("%s.%d", family.arc, i*family.step+number)] = fmt.Sprintf("%s-%d-%s", family.name, bits, mode)
			}
		}
	}

	if strings.HasPrefix(oid, "1.2.410.200004.1.") {
		return "SEED"
	}
	return cmp.Or(names[oid], oid)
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
