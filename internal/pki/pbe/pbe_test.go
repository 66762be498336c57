package pbe

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"strings"
	"testing"
)

// Files from real tools test the schemes, in package certfile. These are parameters that no tool writes.

func marshal[T any](t *testing.T, value T) []byte {
	t.Helper()
	der, err := asn1.Marshal(value)
	if err != nil {
		t.Fatal(err)
	}
	return der
}

func algorithm[T any](t *testing.T, params T, oid ...int) pkix.AlgorithmIdentifier {
	return pkix.AlgorithmIdentifier{Algorithm: oid, Parameters: asn1.RawValue{FullBytes: marshal(t, params)}}
}

func pbkdf2With(t *testing.T, iterations, keySize int) pkix.AlgorithmIdentifier {
	return algorithm(t, struct {
		Salt                []byte
		Iterations, KeySize int
	}{[]byte("salt"), iterations, keySize}, 1, 2, 840, 113549, 1, 5, 12)
}

func scryptWith(t *testing.T, n, r, p int) pkix.AlgorithmIdentifier {
	return algorithm(t, struct {
		Salt    []byte
		N, R, P int
	}{[]byte("salt"), n, r, p}, 1, 3, 6, 1, 4, 1, 11591, 4, 11)
}

func TestBadParameters(t *testing.T) {
	pbes2 := func(kdf pkix.AlgorithmIdentifier, ivSize int) pkix.AlgorithmIdentifier {
		aes128 := algorithm(t, make([]byte, ivSize), 2, 16, 840, 1, 101, 3, 4, 1, 2)
		return algorithm(t, []pkix.AlgorithmIdentifier{kdf, aes128}, 1, 2, 840, 113549, 1, 5, 13)
	}
	costly := saltAndCount{Iterations: maxIterations + 1}
	for name, tc := range map[string]struct {
		id   pkix.AlgorithmIdentifier
		want string
	}{
		"PBES1 cost":      {algorithm(t, costly, 1, 2, 840, 113549, 1, 5, 3), "iteration count"},
		"PKCS#12 cost":    {algorithm(t, costly, 1, 2, 840, 113549, 1, 12, 1, 3), "iteration count"},
		"PBKDF2 cost":     {pbes2(pbkdf2With(t, maxIterations+1, 16), 16), "iteration count"},
		"no iterations":   {algorithm(t, saltAndCount{}, 1, 2, 840, 113549, 1, 5, 3), "iteration count"},
		"scrypt cost":     {pbes2(scryptWith(t, 1<<30, 1<<30, 16), 16), "scrypt cost"},
		"scrypt of zero":  {pbes2(scryptWith(t, 2, 0, 1), 16), "damaged"},
		"short IV":        {pbes2(pbkdf2With(t, 1, 16), 15), "damaged"},
		"unknown scheme":  {algorithm(t, costly, 1, 2, 3), "1.2.3 is not supported"},
		"unknown KDF":     {pbes2(algorithm(t, 0, 1, 2, 4), 16), "1.2.4 is not supported"},
		"other structure": {algorithm(t, 0, 1, 2, 840, 113549, 1, 5, 13), "damaged"},
	} {
		scheme, err := Parse(marshal(t, tc.id))
		if err == nil {
			_, err = scheme.Decrypt(make([]byte, 16), nil, new(Budget), func([]byte) bool { return true })
		}
		if err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s: got %v, want %q", name, err, tc.want)
		}
	}
}

func TestPBMAC1KeySize(t *testing.T) {
	hmacSHA256 := pkix.AlgorithmIdentifier{Algorithm: []int{1, 2, 840, 113549, 2, 9}}
	for size, allowed := range map[int]bool{0: false, 19: false, 20: true, 64: true, 1 << 30: false} {
		id := algorithm(t, []pkix.AlgorithmIdentifier{pbkdf2With(t, 1, size), hmacSHA256}, 1, 2, 840, 113549, 1, 5, 14)
		mac, err := ParseMAC(marshal(t, macData{Digest: digestInfo{Algorithm: id}}))
		if (err == nil) != allowed {
			t.Errorf("a key of %d bytes: %v", size, err)
		}
		if err == nil && !errors.Is(mac.Verify(nil, nil, new(Budget)), ErrWrongPassword) {
			t.Errorf("a key of %d bytes: an empty MAC passed", size)
		}
	}
}

func TestOneBudgetBoundsEveryDerivation(t *testing.T) {
	aes128 := algorithm(t, make([]byte, 16), 2, 16, 840, 1, 101, 3, 4, 1, 2)
	const cost = 64
	params := saltAndCount{Salt: []byte("salt"), Iterations: cost}
	attempts := make(map[string]func(*Budget) error)
	for name, id := range map[string]pkix.AlgorithmIdentifier{
		"PBES1":   algorithm(t, params, 1, 2, 840, 113549, 1, 5, 3),
		"PKCS#12": algorithm(t, params, 1, 2, 840, 113549, 1, 12, 1, 3),
		"PBKDF2":  algorithm(t, []pkix.AlgorithmIdentifier{pbkdf2With(t, cost, 16), aes128}, 1, 2, 840, 113549, 1, 5, 13),
		"scrypt":  algorithm(t, []pkix.AlgorithmIdentifier{scryptWith(t, cost/4, 2, 2), aes128}, 1, 2, 840, 113549, 1, 5, 13),
	} {
		scheme, err := Parse(marshal(t, id))
		if err != nil {
			t.Fatal(err)
		}
		attempts[name] = func(b *Budget) error {
			_, err := scheme.Decrypt(make([]byte, 16), nil, b, func([]byte) bool { return false })
			return err
		}
	}
	hmacSHA256 := pkix.AlgorithmIdentifier{Algorithm: []int{1, 2, 840, 113549, 2, 9}}
	for name, id := range map[string]pkix.AlgorithmIdentifier{
		"HMAC":   hmacSHA256,
		"PBMAC1": algorithm(t, []pkix.AlgorithmIdentifier{pbkdf2With(t, cost, 32), hmacSHA256}, 1, 2, 840, 113549, 1, 5, 14),
	} {
		mac, err := ParseMAC(marshal(t, macData{Digest: digestInfo{Algorithm: id}, Iterations: cost}))
		if err != nil {
			t.Fatal(err)
		}
		attempts[name] = func(b *Budget) error { return mac.Verify(nil, nil, b) }
	}

	for name, attempt := range attempts {
		var budget Budget
		budget.spent.Store(maxFileCost - 2*cost) // the empty password has two encodings
		if err := attempt(&budget); !errors.Is(err, ErrWrongPassword) {
			t.Errorf("%s, within the budget: %v", name, err)
		}
		if err := attempt(&budget); err == nil || !strings.Contains(err.Error(), "iterations in all") {
			t.Errorf("%s, beyond it: %v", name, err)
		}
	}
}
