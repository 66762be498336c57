package certfile

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"strings"
	"testing"

	"software.sslmate.com/src/go-pkcs12"
)

func keyOf(data string, leaf *x509.Certificate, opts Options) (crypto.Signer, error) {
	f, err := Parse("in", []byte(data), opts)
	if err != nil {
		return nil, err
	}
	return f.Key(leaf)
}

func wantKey(t *testing.T, data string, leaf *x509.Certificate, opts Options) {
	t.Helper()
	if key, err := keyOf(data, leaf, opts); err != nil || !sameKey(key.Public(), leaf.PublicKey) {
		t.Errorf("did not get the leaf's key: %v", err)
	}
}

func TestPlainKeys(t *testing.T) {
	c, ec := clean()
	wantKey(t, fixture("sec1.key"), c[0], Options{})
	wantKey(t, fixture("nopassword.p12"), c[0], Options{})
	rsaKey := must(rsa.GenerateKey(rand.Reader, 2048))
	for _, key := range []crypto.Signer{ec, rsaKey, ed25519.NewKeyFromSeed(make([]byte, 32))} {
		leaf := issue("leaf", false, nil, key).cert
		der := must(x509.MarshalPKCS8PrivateKey(key))
		wantKey(t, string(der), leaf, Options{})
		wantKey(t, fixture("pbkdf2.key")+encode(leaf)+armor("PRIVATE KEY", der), leaf, Options{})
	}
	leaf := issue("leaf", false, nil, rsaKey).cert
	der := x509.MarshalPKCS1PrivateKey(rsaKey)
	wantKey(t, string(der), leaf, Options{})
	wantKey(t, fixture("sec1.key")+armor("RSA PRIVATE KEY", der), leaf, Options{})
}

func TestKeysThatNameNoCurve(t *testing.T) {
	c, _ := clean()
	for _, name := range []string{"explicit.key", "tools/certtool.key"} {
		wantKey(t, fixture(name), c[0], Options{})

		// With another public key beside it, nothing shows which curve is meant.
		block, _ := pem.Decode([]byte(fixture(name)))
		block.Bytes[len(block.Bytes)-1] ^= 1
		_, err := keyOf(string(block.Bytes), c[0], Options{})
		wantError(t, err, "the key is damaged")
	}
}

func TestEncrypted(t *testing.T) {
	c, key := clean()
	forms := map[string]string{
		"3DES.p12":        string(must(pkcs12.LegacyDES.Encode(key, c[0], c[1:], password))),
		"indented legacy": strings.ReplaceAll(fixture("legacy.key"), "\n", "\r\n  "),
	}
	for _, name := range []string{"modern.p12", "legacy.p12", "nomac.p12", "bags.pem", "pbkdf2.key", "scrypt.key", "des3.der", "legacy.key", "pbes1.key", "camellia.key"} {
		forms[name] = fixture(name)
	}
	for name, data := range forms {
		t.Run(name, func(t *testing.T) {
			wantKey(t, data, c[0], withPassword(password))
			if strings.HasSuffix(name, ".p12") {
				wantChain(t, data, withPassword(password), c...)
			}
			if _, err := keyOf(data, c[0], Options{}); !errors.Is(err, ErrPasswordNeeded) {
				t.Errorf("no password: %v", err)
			}
			for _, wrong := range []string{"", "wrong"} {
				if _, err := keyOf(data, c[0], withPassword(wrong)); !errors.Is(err, ErrWrongPassword) {
					t.Errorf("password %q: %v", wrong, err)
				}
			}
		})
	}
	asked := 0
	refused := errors.New("no terminal")
	_, err := keyOf(fixture("pbkdf2.key")+fixture("legacy.key"), c[0], Options{Password: func() ([]byte, error) {
		asked++
		return nil, refused
	}})
	if asked != 1 || !errors.Is(err, refused) {
		t.Errorf("asked %d times and got %v", asked, err)
	}
}

func TestKeyErrors(t *testing.T) {
	c, key := clean()
	plain := armor("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))
	secret := strings.Split(plain, "\n")[2]
	block, _ := pem.Decode([]byte(fixture("pbkdf2.key")))
	info, _, _ := split(block.Bytes)
	oddCiphertext := must(asn1.Marshal([]asn1.RawValue{{FullBytes: info.children()[0].raw}, {Tag: asn1.TagOctetString, Bytes: []byte{1}}}))
	// The salt gives up two bytes to make room for the larger count.
	at := bytes.Index(block.Bytes, []byte("\x02\x02\x08\x00"))
	costly := string(block.Bytes[:at-10]) + "\x04\x06saltsa\x02\x04\x7f\xff\xff\xff" + string(block.Bytes[at+4:])
	scrypt, _ := pem.Decode([]byte(fixture("scrypt.key")))
	for data, want := range map[string]string{
		plain:                                  `(ECDSA P-256) does not match the certificate "CN=Intermediate"`,
		encode(c...):                           "no private key: found only certificates",
		strings.Replace(plain, secret, "", 1):  "block at line 1: the key is damaged",
		strings.Replace(plain, "\n", "\n!", 1): "block at line 1 is damaged",
		fixture("seed.key"):                    "SEED is not supported; convert it with: openssl pkey",
		string(oddCiphertext):                  "encrypted data is damaged",
		costly:                                 "iteration count",
		strings.Replace(string(scrypt.Bytes), "\x02\x01\x08\x02\x01\x01", "\x02\x01\x7f\x02\x01\x7f", 1): "scrypt cost",
	} {
		_, err := keyOf(data, c[1], withPassword(password))
		wantError(t, err, "in: ", want)
		if err != nil && (strings.Contains(err.Error(), secret[:8]) || strings.Contains(err.Error(), password)) {
			t.Errorf("the error quotes a secret: %v", err)
		}
	}
}
