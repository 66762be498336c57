package cosign

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"

	"github.com/ctstaple/ctstaple/internal/test/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type vector struct {
	message, want []byte
	secret        *Secret
}

// vectors reads a file of the draft's reference implementation, and derives keys from seeds as it does.
func vectors(t *testing.T, file string) []vector {
	var all []vector
	for line := range strings.Lines(string(testenv.CorpusFile(t, "bls", file))) {
		fields := strings.Fields(line)
		seed := append(must(hex.DecodeString(fields[1])), 0)
		secret := new(Secret)
		secret.k.SetBytes(must(hkdf.Key(sha256.New, seed, []byte("BLS-SIG-KEYGEN-SALT-"), "\x00\x30", 48)))
		all = append(all, vector{message: must(hex.DecodeString(fields[0])), want: must(hex.DecodeString(fields[2])), secret: secret})
	}
	if len(all) != 60 {
		t.Fatalf("%s has %d vectors", file, len(all))
	}
	return all
}

func TestReferenceSignatures(t *testing.T) {
	for i, v := range vectors(t, "signatures.txt") {
		if got := v.secret.Sign(Hash(v.message)).Bytes(); !bytes.Equal(got[:], v.want) {
			t.Errorf("vector %d: signed %x, want %x", i, got, v.want)
		}
		if err := v.secret.Public().Verify(Hash(v.message), must(ParseSignature(v.want))); err != nil {
			t.Errorf("vector %d: %v", i, err)
		}
	}
}

func TestReferenceProofsOfPossession(t *testing.T) {
	for i, v := range vectors(t, "possession.txt") {
		if got := v.secret.ProvePossession(); !bytes.Equal(got, v.want) {
			t.Errorf("vector %d: proved %x, want %x", i, got, v.want)
		}
		if err := v.secret.Public().VerifyPossession(v.want); err != nil {
			t.Errorf("vector %d: %v", i, err)
		}
	}
}

func TestSumVerifiesOnlyUnderItsOwnKeys(t *testing.T) {
	a, b, c := GenerateSecret(), GenerateSecret(), GenerateSecret()
	d := Hash([]byte("message"))
	sum := Sum(a.Sign(d), must(ParseSecret(b.Bytes())).Sign(d))

	both := must(SumKeys(a.Public(), b.Public()))
	if err := both.Verify(d, sum); err != nil {
		t.Fatal(err)
	}
	for name, err := range map[string]error{
		"another message": both.Verify(Hash([]byte("other")), sum),
		"fewer keys":      a.Public().Verify(d, sum),
		"other keys":      must(SumKeys(a.Public(), c.Public())).Verify(d, sum),
		"more keys":       must(SumKeys(a.Public(), b.Public(), c.Public())).Verify(d, sum),
		"zero values":     both.Verify(Digest{}, Signature{}),
	} {
		if !errors.Is(err, ErrMismatch) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestSignatureOfAKeyIsNoProofOfPossession(t *testing.T) {
	secret := GenerateSecret()
	signature := secret.Sign(Hash(secret.Public().Bytes())).Bytes()
	if err := secret.Public().VerifyPossession(signature[:]); !errors.Is(err, ErrMismatch) {
		t.Fatalf("got %v", err)
	}
}

func TestSharesAreFresh(t *testing.T) {
	secret := GenerateSecret()
	seen := map[string]bool{secret.k.BigInt(new(big.Int)).String(): true}
	for range 10 {
		a, b := secret.shares()
		seen[a.String()] = true
		seen[b.String()] = true
	}
	if len(seen) != 21 {
		t.Fatalf("a key and its 20 shares are only %d scalars", len(seen))
	}
}

func TestBadEncodings(t *testing.T) {
	secret := GenerateSecret()
	good := secret.Sign(Hash(nil))
	outsideG1 := bls.GeneratePointNotInG1(fp.NewElement(7))
	outside := new(bls.G1Affine).FromJacobian(&outsideG1).Bytes()
	identity, raw := Signature{}.Bytes(), good.point.RawBytes()
	for name, b := range map[string][]byte{
		"empty": nil, "identity": identity[:], "outside the subgroup": outside[:],
		"uncompressed": raw[:], "uncompressed and cut": raw[:SignatureSize], "zeros": make([]byte, SignatureSize),
	} {
		if _, err := ParseSignature(b); !errors.Is(err, ErrMalformed) {
			t.Errorf("signature, %s: got %v", name, err)
		}
	}

	outsideG2 := bls.GeneratePointNotInG2(bls.E2{A0: fp.NewElement(7)})
	outsideKey := new(bls.G2Affine).FromJacobian(&outsideG2).Bytes()
	identityKey, rawKey := new(bls.G2Affine).Bytes(), secret.Public().point.RawBytes()
	for name, b := range map[string][]byte{
		"empty": nil, "identity": identityKey[:], "outside the subgroup": outsideKey[:], "uncompressed": rawKey[:],
	} {
		if _, err := ParsePublicKey(b); !errors.Is(err, ErrMalformed) {
			t.Errorf("key, %s: got %v", name, err)
		}
	}

	for _, b := range [][]byte{nil, make([]byte, 32), bytes.Repeat([]byte{0xff}, 32), {1}} {
		if _, err := ParseSecret(b); err == nil {
			t.Errorf("secret %x was accepted", b)
		}
	}
}

func signBatch(secret *Secret, n int) []Signed {
	batch := make([]Signed, n)
	for i := range batch {
		d := Hash(fmt.Append(nil, i))
		batch[i] = Signed{Digest: d, Signature: secret.Sign(d)}
	}
	return batch
}

func TestFindInvalid(t *testing.T) {
	secret, other := GenerateSecret(), GenerateSecret()
	key, good := secret.Public(), signBatch(secret, 7)
	for _, want := range [][]int{nil, {0}, {6}, {2, 3}, {0, 1, 2, 3, 4, 5, 6}} {
		batch := slices.Clone(good)
		for _, i := range want {
			batch[i].Signature = other.Sign(batch[i].Digest)
		}
		if got := key.FindInvalid(batch); !slices.Equal(got, want) {
			t.Errorf("found %v, want %v", got, want)
		}
	}

	good[4].Signature = Signature{}
	if got := key.FindInvalid(good); !slices.Equal(got, []int{4}) {
		t.Errorf("with a missing signature, found %v", got)
	}
}

func TestBatchSeesErrorsThatCancel(t *testing.T) {
	secret := GenerateSecret()
	batch := signBatch(secret, 2)
	batch[0].Signature, batch[1].Signature = batch[1].Signature, batch[0].Signature

	var digests Digest
	digests.point.Add(&batch[0].Digest.point, &batch[1].Digest.point)
	if err := secret.Public().Verify(digests, Sum(batch[0].Signature, batch[1].Signature)); err != nil {
		t.Fatalf("the errors should cancel in a plain sum: %v", err)
	}
	if err := secret.Public().VerifyBatch(batch); !errors.Is(err, ErrMismatch) {
		t.Fatalf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	secret := must(ParseSecret(bytes.Repeat([]byte{1}, 32)))
	f.Add(secret.Bytes())
	f.Add(secret.Public().Bytes())
	f.Add(secret.ProvePossession())
	f.Fuzz(func(t *testing.T, b []byte) {
		if s, err := ParseSignature(b); err == nil && s.Bytes() != [SignatureSize]byte(b) {
			t.Error("a signature has two encodings")
		}
		if k, err := ParsePublicKey(b); err == nil && !bytes.Equal(k.Bytes(), b) {
			t.Error("a public key has two encodings")
		}
		if s, err := ParseSecret(b); err == nil && !bytes.Equal(s.Bytes(), b) {
			t.Error("a secret has two encodings")
		}
	})
}

// BenchmarkSign compares a blinded signature with the library's bare hash and multiplication.
func BenchmarkSign(b *testing.B) {
	secret, message := GenerateSecret(), make([]byte, 320)
	b.Run("blinded", func(b *testing.B) {
		for b.Loop() {
			secret.Sign(Hash(message))
		}
	})
	b.Run("library", func(b *testing.B) {
		k := secret.k.BigInt(new(big.Int))
		for b.Loop() {
			point := must(bls.HashToG1(message, []byte(signatureTag)))
			point.ScalarMultiplication(&point, k)
		}
	})
}

func BenchmarkVerifyBatchOf1000(b *testing.B) {
	secret := GenerateSecret()
	key, batch := secret.Public(), signBatch(secret, 1000)
	for b.Loop() {
		if err := key.VerifyBatch(batch); err != nil {
			b.Fatal(err)
		}
	}
}
