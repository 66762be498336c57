package certfile

import (
	"bytes"
	"crypto/x509"
	"errors"
	"slices"
	"testing"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
	"software.sslmate.com/src/go-pkcs12"
)

func TestPKCS12OfOtherTools(t *testing.T) {
	c, _ := clean()
	for _, name := range []string{"certtool.p12", "nss.p12", "nss-pbes1.p12", "keytool.p12"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, err := Read("testdata/tools/"+name, withPassword("secret"))
			if err != nil {
				t.Fatal(err)
			}
			if chain, err := f.Chain(); err != nil || encode(chain...) != encode(c...) {
				t.Errorf("got %d certificates, %v", len(chain), err)
			}
			if key, err := f.Key(c[0]); err != nil || !sameKey(key.Public(), c[0].PublicKey) {
				t.Errorf("did not get the leaf's key: %v", err)
			}
		})
	}
}

func TestTheKeyTellsTheLeaf(t *testing.T) {
	c, _ := clean()
	store := must(Read("testdata/tools/keytool-two-leaves.p12", withPassword("secret")))
	_, err := store.Chain()
	wantError(t, err, "could be the leaf", "CN=example.test", "CN=other.test")
	if chain, err := store.ChainFor(must(Read("testdata/sec1.key", Options{}))); err != nil || encode(chain...) != encode(c...) {
		t.Errorf("with a key from another file: %d certificates, %v", len(chain), err)
	}

	twoLeaves := encode(issue("other", false, nil, nil).cert, c[0], c[1])
	wantChain(t, twoLeaves+fixture("sec1.key"), Options{}, c[0], c[1])
	wantChain(t, twoLeaves+fixture("pbkdf2.key"), withPassword(password), c[0], c[1])
	_, err = chainOf(twoLeaves+fixture("pbkdf2.key"), Options{})
	wantError(t, err, "could be the leaf", ErrPasswordNeeded.Error())
}

func TestPKCS12NeedsAPasswordOnlyForWhatIsEncrypted(t *testing.T) {
	c, _ := clean()
	wantChain(t, fixture("clear-chain.p12"), Options{}, c...)
	wantKey(t, fixture("clear-chain.p12"), c[0], withPassword(password))
	if _, err := keyOf(fixture("clear-chain.p12"), c[0], Options{}); !errors.Is(err, ErrPasswordNeeded) {
		t.Errorf("the key with no password: %v", err)
	}
}

func TestMACCatchesAChangedCertificate(t *testing.T) {
	c, key := clean()
	for name, encoder := range map[string]*pkcs12.Encoder{"SHA-1": pkcs12.LegacyDES, "SHA-256": pkcs12.Modern2023, "PBMAC1": pkcs12.Modern2026} {
		t.Run(name, func(t *testing.T) {
			data := must(encoder.Encode(key, c[0], c[1:], password))
			wantChain(t, string(data), withPassword(password), c...)

			data[len(data)/2] ^= 1
			if _, err := chainOf(string(data), withPassword(password)); !errors.Is(err, ErrWrongPassword) {
				t.Errorf("got %v", err)
			}
		})
	}
}

// encodeASN1 joins contents under a tag.
func encodeASN1(tag byte, contents ...[]byte) []byte {
	var b cryptobyte.Builder
	b.AddASN1(asn1.Tag(tag), func(b *cryptobyte.Builder) { b.AddBytes(slices.Concat(contents...)) })
	return b.BytesOrPanic()
}

func encodeTyped(oid string, value []byte) []byte {
	return encodeASN1(tagSequence, encodeASN1(tagOID, []byte(oid)), encodeASN1(tagContext0, value))
}

func TestEveryKindOfBag(t *testing.T) {
	c, key := clean()
	certBag := func(c *x509.Certificate) []byte {
		const oidX509 = "\x2a\x86\x48\x86\xf7\x0d\x01\x09\x16\x01"
		return encodeTyped(oidCertBag, encodeTyped(oidX509, encodeASN1(tagOctetString, c.Raw)))
	}
	nest := func(bags ...[]byte) []byte { return encodeTyped(oidSafeContentsBag, encodeASN1(tagSequence, bags...)) }
	data := func(contents ...[]byte) []byte {
		return encodeTyped(oidData, encodeASN1(tagOctetString, encodeASN1(tagSequence, contents...)))
	}
	pfx := func(safes ...[]byte) string {
		return string(encodeASN1(tagSequence, encodeASN1(tagInteger, []byte{3}), data(safes...)))
	}

	keyBag := encodeTyped(oidKeyBag, must(x509.MarshalPKCS8PrivateKey(key)))
	unknown := encodeTyped(oidBagTypes+"\x7f", encodeASN1(tagSequence))
	file := pfx(data(), data(certBag(c[2]), unknown), data(nest(certBag(c[0]), nest(keyBag))), data(certBag(c[1])))
	wantChain(t, file, Options{}, c...)
	wantKey(t, file, c[0], Options{})

	deep := certBag(c[0])
	for range maxDepth + 1 {
		deep = nest(deep)
	}
	const oidEnvelopedData = "\x2a\x86\x48\x86\xf7\x0d\x01\x07\x03"
	for file, want := range map[string]string{
		pfx(data(deep)):    "damaged",
		pfx(data(unknown)): "found only a PKCS#12 bag of an unknown kind",
		pfx(data(certBag(c[0])), encodeTyped(oidEnvelopedData, encodeASN1(tagSequence))): "not by a password",
	} {
		_, err := chainOf(file, Options{})
		wantError(t, err, want)
	}
}

// With no MAC to stop it, damage reaches every layer of the reader.
func TestChangedPKCS12NeverPanicsOrGivesAnotherKey(t *testing.T) {
	c, want := clean()
	for _, name := range []string{"nomac.p12", "clear-chain.p12"} {
		original := []byte(fixture(name))
		for i := range original {
			for _, b := range []byte{0, 0x80, original[i] ^ constructed} {
				data := bytes.Clone(original)
				data[i] = b
				if key, err := keyOf(string(data), c[0], withPassword(password)); err == nil && !sameKey(key.Public(), want.Public()) {
					t.Errorf("%s, with byte %d set to %#x, gave another key", name, i, b)
				}
			}
		}
	}
}
