package certfile

import (
	"errors"
	"os/exec"
	"strings"
	"testing"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

// openSSLCommands returns a command for each way of protecting a key that is supported.
func openSSLCommands() []string {
	const (
		pkcs8  = "pkcs8 -topk8 -in testdata/sec1.key "
		pem    = "ec -in testdata/sec1.key -"
		pkcs12 = "pkcs12 -export -in testdata/chain.pem -inkey testdata/sec1.key "
	)
	commands := []string{pkcs8 + "-scrypt -v2 des3", pkcs8 + "-noiter", pem + "aes-256-ctr", pem + "des-ede-cbc",
		pkcs12 + "-nomac", pkcs12 + "-noiter -nomaciter", pkcs12 + "-keypbe NONE -certpbe NONE", pkcs12 + "-CSP name -LMK -keyex"}

	for scheme := range strings.FieldsSeq("MD5-DES SHA1-DES MD5-RC2-64 SHA1-RC2-64 SHA1-RC4-128 SHA1-RC4-40 SHA1-3DES SHA1-2DES SHA1-RC2-128 SHA1-RC2-40") {
		commands = append(commands, pkcs8+"-v1 PBE-"+scheme, pkcs12+"-nomac -keypbe PBE-"+scheme+" -certpbe PBE-"+scheme)
	}
	ciphers := strings.Fields("des-ede3-cbc rc2-cbc rc2-64-cbc rc2-40-cbc bf-cbc cast5-cbc aria-192-ctr camellia-256-ctr sm4-ctr")
	for family := range strings.FieldsSeq("aes-128 aes-192 aes-256 aria-128 aria-192 aria-256 camellia-128 camellia-192 camellia-256 sm4 des") {
		ciphers = append(ciphers, family+"-cbc", family+"-cfb", family+"-ofb")
		commands = append(commands, pkcs8+"-v2 "+family+"-ecb")
	}
	for _, cipher := range ciphers {
		commands = append(commands, pkcs8+"-v2 "+cipher, pem+cipher)
	}
	for hash := range strings.FieldsSeq("MD5 SHA1 SHA224 SHA256 SHA384 SHA512 SHA512-224 SHA512-256") {
		commands = append(commands, pkcs8+"-v2 aes128 -v2prf hmacWith"+hash, pkcs12+"-macalg "+hash)
	}
	for hash := range strings.FieldsSeq("SHA3-224 SHA3-256 SHA3-384 SHA3-512 MD4 RIPEMD160 SM3 BLAKE2b512 BLAKE2s256") {
		commands = append(commands, pkcs12+"-macalg "+hash)
	}
	return append(commands, pkcs8+"-v2 rc4", pkcs8+"-v2 des-ede", pem+"aes128 -param_enc explicit")
}

func TestWhatOpenSSLWrites(t *testing.T) {
	openssl := testenv.Program(t, "openssl")
	c, _ := clean()

	// The long password fills several blocks of PKCS#12's derivation, and has a character beyond 16 bits.
	for _, secret := range []string{"secret", strings.Repeat(password, 12) + "🔑"} {
		for _, command := range openSSLCommands() {
			args := append(strings.Fields(command), "-provider", "default", "-provider", "legacy", "-passout", "pass:"+secret)
			out, err := exec.Command(openssl, args...).Output()
			if err != nil {
				t.Fatalf("openssl %s: %v", command, err)
			}

			key, err := keyOf(string(out), c[0], withPassword(secret))
			if err != nil || !sameKey(key.Public(), c[0].PublicKey) {
				t.Errorf("openssl %s: %v", command, err)
			}
			if _, err := keyOf(string(out), c[0], withPassword("wrong")); !errors.Is(err, ErrWrongPassword) {
				t.Errorf("openssl %s, with the wrong password: %v", command, err)
			}
			if args[0] == "pkcs12" {
				wantChain(t, string(out), withPassword(secret), c...)
			}
		}
	}
}
