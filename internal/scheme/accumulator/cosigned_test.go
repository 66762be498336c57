package accumulator

import (
	"errors"
	"math/big"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"

	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
)

func signedEquation(t *testing.T) cosign.Equation {
	secret, digest := cosign.GenerateSecret(), cosign.Hash([]byte("message"))
	equation, err := secret.Public().Equation(digest, secret.Sign(digest))
	if err != nil {
		t.Fatal(err)
	}
	return equation
}

func TestCosignedMemberNeedsBothProofs(t *testing.T) {
	set, key, value := setOf(t, 2)
	witness, err := set.Witness(0, numbered(0))
	if err != nil {
		t.Fatal(err)
	}
	good, bad := signedEquation(t), signedEquation(t)
	bad.Key = good.Key

	for range 2 { // the second time shows that the lines survived the first
		if err := key.VerifyCosignedMember(value, numbered(0), witness, good); err != nil {
			t.Fatal(err)
		}
	}
	if err := key.VerifyCosignedMember(value, numbered(1), witness, good); !errors.Is(err, ErrMismatch) {
		t.Errorf("another element's witness: %v", err)
	}
	if err := key.VerifyCosignedMember(value, numbered(0), witness, bad); !errors.Is(err, ErrMismatch) {
		t.Errorf("another key's signature: %v", err)
	}
	if err := key.VerifyCosignedMember(value, numbered(0), Point{0xc0}, good); !errors.Is(err, ErrMalformed) {
		t.Errorf("the identity as witness: %v", err)
	}
}

// The forger has no secret: only the accumulator's value after a log's first entry, and a cosignature.
func TestFalseWitnessCannotHideInTheCosignature(t *testing.T) {
	_, key, value := setOf(t, 1)
	_, _, g1, _ := bls.Generators()
	first, outsider := numbered(0), numbered(1)

	// value is (first + s)·G1. So G1 as the outsider's witness is wrong by (outsider − first)·G1.
	difference := outsider.x
	difference.Sub(&difference, &first.x)
	var mistake bls.G1Affine
	mistake.ScalarMultiplicationBase(difference.BigInt(new(big.Int)))
	forged := signedEquation(t)
	forged.Signature.Add(&forged.Signature, &mistake)

	if key.VerifyMember(value, outsider, g1.Bytes()) == nil {
		t.Fatal("the witness should be false")
	}
	if err := key.checkBoth(g1, outsider, value.point, forged, big.NewInt(1)); err != nil {
		t.Fatalf("with no multiplier, the two errors should cancel: %v", err)
	}
	if err := key.VerifyCosignedMember(value, outsider, g1.Bytes(), forged); !errors.Is(err, ErrMismatch) {
		t.Fatalf("got %v", err)
	}
}

// Any multiplier that a forger can guess is as bad as none.
func TestMultipliersAreFreshAndLong(t *testing.T) {
	seen := map[string]bool{}
	for range 100 {
		r := randomMultiplier()
		if seen[r.String()] || r.BitLen() < 128 {
			t.Fatalf("got %v", r)
		}
		seen[r.String()] = true
	}
}
