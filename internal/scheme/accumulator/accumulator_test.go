package accumulator

import (
	"errors"
	"math/big"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

func numbered(i int) Element { return ElementOf([32]byte{byte(i), byte(i >> 8), byte(i >> 16)}) }

func setOf(tb testing.TB, n int) (*Set, *PublicKey, Value) {
	tb.Helper()
	secret := GenerateSecret()
	b := NewSet(secret).Begin()
	for i := range n {
		b.Add(i, numbered(i))
	}
	set, err := b.Finish()
	if err != nil {
		tb.Fatal(err)
	}
	return set, secret.Public(), Value{set.value}
}

func TestTableAgreesWithTheLibrary(t *testing.T) {
	scalars := []fr.Element{random(), random()}
	for _, n := range []int64{0, 1, -1, 2*maxDigit + 1, 4*maxDigit - 1, maxDigit - 1, maxDigit, maxDigit + 1, 2*maxDigit - 1, 1<<62 - 1} {
		scalars = append(scalars, *new(fr.Element).SetInt64(n))
	}
	for _, a := range scalars {
		// Among these are scalars whose terms are equal, or opposite, to those of a.
		for _, b := range append(scalars, *new(fr.Element).Neg(&a)) {
			got := generatorTable().multiple(a, b)
			sum := new(fr.Element).Add(&a, &b).BigInt(new(big.Int))
			if !got.Equal(new(bls.G1Affine).ScalarMultiplicationBase(sum)) {
				t.Errorf("wrong multiple for %v + %v", a.String(), b.String())
			}
		}
	}
}

func TestWitnesses(t *testing.T) {
	for _, n := range []int{0, 1, 2, bucketSlots + 17} {
		set, key, value := setOf(t, n)
		outsider := numbered(n)
		absence, err := set.Absence(outsider)
		if err != nil || key.VerifyAbsent(value, outsider, absence) != nil {
			t.Errorf("%d elements: no valid proof of absence: %v", n, err)
		}
		if _, err := set.Witness(0, outsider); !errors.Is(err, ErrNotMember) {
			t.Errorf("%d elements: a witness for an outsider: %v", n, err)
		}
		if n == 0 {
			continue
		}
		member := numbered(n - 1)
		witness, err := set.Witness(n-1, member)
		for range 2 { // the precomputed lines must survive a check
			if err != nil || key.VerifyMember(value, member, witness) != nil {
				t.Errorf("%d elements: no valid witness: %v", n, err)
			}
		}
		if _, err := set.Absence(member); !errors.Is(err, ErrMember) {
			t.Errorf("%d elements: a proof of absence for a member: %v", n, err)
		}
		if !errors.Is(key.VerifyMember(value, outsider, witness), ErrMismatch) || !errors.Is(key.VerifyAbsent(value, member, absence), ErrMismatch) {
			t.Errorf("%d elements: a proof passed for another element", n)
		}
		if err := key.VerifyAbsent(value, member, emptyAbsence()); !errors.Is(err, ErrMalformed) {
			t.Errorf("%d elements: the empty set's proof of absence: %v", n, err)
		}
	}
}

func TestAbsenceWithZeroIsRefused(t *testing.T) {
	set, key, value := setOf(t, 3)
	witness, _ := set.Witness(1, numbered(1))
	w, _ := decode(witness)
	// It satisfies the paper's equation, and would show a current certificate to be absent.
	zero := encodeAbsence(w, fr.Element{})
	modulus := zero
	fr.Modulus().FillBytes(modulus[PointSize:])
	for _, absence := range [][AbsenceSize]byte{zero, modulus} {
		if err := key.VerifyAbsent(value, numbered(1), absence); !errors.Is(err, ErrMalformed) {
			t.Errorf("got %v", err)
		}
	}
}

func TestBadPointsAreRefused(t *testing.T) {
	_, key, value := setOf(t, 1)
	var outside, identity bls.G1Affine
	outside.FromJacobian(new(bls.GeneratePointNotInG1(fp.NewElement(7))))
	var tooLarge Point
	fp.Modulus().FillBytes(tooLarge[:])
	tooLarge[0] |= 0x80
	for name, p := range map[string]Point{"identity": identity.Bytes(), "off the subgroup": outside.Bytes(), "x not reduced": tooLarge, "not compressed": {}} {
		_, err := ParseValue(p)
		var absence [AbsenceSize]byte
		copy(absence[:], p[:])
		absence[AbsenceSize-1] = 1
		for _, err := range []error{err, key.VerifyMember(value, numbered(0), p), key.VerifyAbsent(value, numbered(1), absence)} {
			if !errors.Is(err, ErrMalformed) {
				t.Errorf("%s: got %v", name, err)
			}
		}
	}
	identity2 := new(bls.G2Affine).Bytes()
	if _, err := ParsePublicKey(identity2[:]); !errors.Is(err, ErrMalformed) {
		t.Errorf("the identity as a public key: got %v", err)
	}
}

func TestABatchLeavesItsBaseAlone(t *testing.T) {
	old, key, value := setOf(t, 5)
	b := old.Begin()
	if err := b.Remove(2, numbered(2)); err != nil {
		t.Fatal(err)
	}
	next, err := b.Finish()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := next.Witness(2, numbered(2)); !errors.Is(err, ErrNotMember) {
		t.Errorf("a witness after removal: %v", err)
	}
	witness, err := old.Witness(2, numbered(2))
	if err != nil || key.VerifyMember(value, numbered(2), witness) != nil {
		t.Errorf("the old set changed: %v", err)
	}
	if err := key.VerifyMember(Value{next.value}, numbered(2), witness); !errors.Is(err, ErrMismatch) {
		t.Errorf("the old witness under the new value: %v", err)
	}
}

func TestFinishCatchesAFlippedBit(t *testing.T) {
	for name, flip := range map[string]func(*Batch){
		"published product": func(b *Batch) { b.base.product[0] ^= 1; b.next.product[0] ^= 1 },
		"running product":   func(b *Batch) { b.next.product[0] ^= 1 },
		"a value":           func(b *Batch) { b.values.AddMixed(&b.base.value) },
	} {
		set, _, _ := setOf(t, 3)
		b := set.Begin()
		flip(b)
		b.Add(3, numbered(3))
		b.Value()
		if _, err := b.Finish(); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
