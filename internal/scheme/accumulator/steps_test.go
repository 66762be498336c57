package accumulator

import (
	"errors"
	"slices"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fp"
)

// honestSteps adds two elements and removes the second, over and over.
func honestSteps(tb testing.TB, n int) (*PublicKey, []Step) {
	secret := GenerateSecret()
	batch := NewSet(secret).Begin()
	steps := make([]Step, n)
	for i := range steps {
		if i%3 == 2 {
			steps[i] = Step{Element: steps[i-1].Element, Remove: true}
			if err := batch.Remove(i-1, steps[i].Element); err != nil {
				tb.Fatal(err)
			}
		} else {
			steps[i].Element = ElementOf([32]byte{byte(i), byte(i >> 8)})
			batch.Add(i, steps[i].Element)
		}
		steps[i].After = batch.Value()
	}
	return secret.Public(), steps
}

func TestVerifyStepsFindsTheFirstWrongOne(t *testing.T) {
	key, honest := honestSteps(t, 90) // enough for the library's batched subgroup check
	if !key.batchHolds(Empty(), honest) {
		t.Fatal("an honest run fails the batched check")
	}
	outside := bls.GeneratePointNotInG1(fp.NewElement(7))
	for name, c := range map[string]struct {
		spoil func(*Step)
		want  error
	}{
		"other element":   {func(s *Step) { s.Element = ElementOf([32]byte{31: 1}) }, ErrMismatch},
		"other direction": {func(s *Step) { s.Remove = !s.Remove }, ErrMismatch},
		"negated value":   {func(s *Step) { s.After[0] ^= 0x20 }, ErrMismatch},
		"identity":        {func(s *Step) { s.After = Point{0xc0} }, ErrMalformed},
		"uncompressed":    {func(s *Step) { s.After[0] &= 0x1f }, ErrMalformed},
		"outside the subgroup": {func(s *Step) {
			p, _ := decode(s.After)
			s.After = p.Add(&p, new(bls.G1Affine).FromJacobian(&outside)).Bytes()
		}, ErrMalformed},
	} {
		for _, at := range [][2]int{{0, 1}, {5, 9}, {0, 90}, {89, 90}} {
			steps := slices.Clone(honest[:at[1]])
			c.spoil(&steps[at[0]])
			if n, err := key.VerifySteps(Empty(), steps); n != at[0] || !errors.Is(err, c.want) {
				t.Errorf("%s at %d of %d: got %d, %v", name, at[0], at[1], n, err)
			}
		}
	}
}

// The same terms in another order would pass a sum with equal coefficients.
func TestVerifyStepsWeighsEachStep(t *testing.T) {
	key, honest := honestSteps(t, 3)
	x, y := honest[0], honest[1]
	steps := []Step{x, y, honest[2], y, honest[2]}
	steps[1].Element, steps[2].Element = x.Element, x.Element // equal and opposite errors below
	steps[3].Element.x.Double(&y.Element.x).Sub(&steps[3].Element.x, &x.Element.x)
	steps[4].Element = steps[3].Element
	if n, err := key.VerifySteps(Empty(), steps); n != 1 || err == nil {
		t.Errorf("got %d, %v", n, err)
	}
}

// BenchmarkSteps compares the two ways, each from compressed points. Run it with -cpu 1, as the
// batch would otherwise use every core.
func BenchmarkSteps(b *testing.B) {
	key, steps := honestSteps(b, 1000) // a page of entries
	for _, way := range []struct {
		name   string
		verify func(Point, []Step) (int, error)
	}{{"batched", key.VerifySteps}, {"each", key.verifyEach}} {
		b.Run(way.name, func(b *testing.B) {
			for b.Loop() {
				if _, err := way.verify(Empty(), steps); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.Elapsed().Microseconds())/float64(b.N*len(steps)), "µs/step")
		})
	}
}
