package pbe

import (
	"encoding/hex"
	"testing"
)

// The vectors are from appendix A of RFC 3713 and of RFC 5794.
func TestCamelliaAndARIA(t *testing.T) {
	const (
		camelliaKey  = "0123456789abcdeffedcba987654321000112233445566778899aabbccddeeff"
		camelliaText = "0123456789abcdeffedcba9876543210"
		ariaKey      = "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f"
		ariaText     = "00112233445566778899aabbccddeeff"
	)
	for name, tc := range map[string]struct{ key, plaintext, ciphertext string }{
		"CAMELLIA-128": {camelliaKey, camelliaText, "67673138549669730857065648eabe43"},
		"CAMELLIA-192": {camelliaKey, camelliaText, "b4993401b3e996f84ee5cee7d79b09b9"},
		"CAMELLIA-256": {camelliaKey, camelliaText, "9acc237dff16d76c20ef7c919e3a7509"},
		"ARIA-128":     {ariaKey, ariaText, "d718fbd6ab644c739da95f3be6451778"},
		"ARIA-192":     {ariaKey, ariaText, "26449c1805dbe7aa25a468ce263a9e79"},
		"ARIA-256":     {ariaKey, ariaText, "f92bd7c79fb72e2f2b8f80c1972d24fc"},
	} {
		spec := blockCiphers()[name]
		key, _ := hex.DecodeString(tc.key)
		text, _ := hex.DecodeString(tc.plaintext)
		block, err := spec.newBlock(key[:spec.keySize])
		if err != nil {
			t.Fatal(err)
		}

		block.Encrypt(text, text)
		if got := hex.EncodeToString(text); got != tc.ciphertext {
			t.Errorf("%s encrypts to %s", name, got)
		}
		block.Decrypt(text, text)
		if got := hex.EncodeToString(text); got != tc.plaintext {
			t.Errorf("%s decrypts to %s", name, got)
		}
	}
}
