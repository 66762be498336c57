package accumulator

import (
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// A Batch builds the next version of a Set.
type Batch struct {
	base, next Set
	owned      map[int]bool // buckets that base does not share

	// Finish checks the batch's arithmetic against these, which are kept beside it.
	added, removed fr.Element // ∏(x+s) over the elements added, and removed; both blinded alike
	products       fr.Element // the sum of P at each call of Value
	values         bls.G1Jac  // the sum of the points that Value returned
}

// Begin starts a batch of changes to s, which itself stays as it is.
func (s *Set) Begin() *Batch {
	blind := random() // starting from 1, the first product would be x+s unblinded
	b := &Batch{base: *s, next: *s, owned: make(map[int]bool), added: blind, removed: blind}
	b.next.buckets = slices.Clone(s.buckets)
	return b
}

// bucket returns the bucket of slot for changing. It is copied first if base still shares it.
func (b *Batch) bucket(slot int) *fr.Vector {
	number := BucketOf(slot)
	i, found := b.next.bucketAt(number)
	if !found {
		b.next.buckets = slices.Insert(b.next.buckets, i, bucket{number: number})
	}

	elements := &b.next.buckets[i].elements
	if !b.owned[number] {
		b.owned[number] = true
		*elements = slices.Clone(*elements)
	}
	return elements
}

// shrink gives back the memory of removed elements, so that a set's size follows only its members.
func (b *Batch) shrink() {
	for number := range b.owned {
		i, _ := b.next.bucketAt(number)
		switch elements := &b.next.buckets[i].elements; {
		case len(*elements) == 0:
			b.next.buckets = slices.Delete(b.next.buckets, i, i+1)
		case cap(*elements) > len(*elements):
			*elements = slices.Clone(*elements)
		}
	}
	clear(b.owned)
}

// Add puts x in a slot that has not been used before.
func (b *Batch) Add(slot int, x Element) {
	bucket := b.bucket(slot)
	*bucket = append(*bucket, x.x)
	b.next.checksum = b.next.checksum.plus(x.x)
	b.next.product = b.next.secret.times(b.next.product, x)
	b.added = b.next.secret.times(b.added, x)
}

// Remove takes x out of its slot.
func (b *Batch) Remove(slot int, x Element) error {
	i := b.next.find(slot, x)
	if i < 0 {
		return ErrNotMember
	}
	bucket := b.bucket(slot)
	*bucket = slices.Delete(*bucket, i, i+1)
	b.next.checksum = b.next.checksum.minus(x.x)
	b.next.product = b.next.secret.over(b.next.product, x)
	b.removed = b.next.secret.times(b.removed, x)
	return nil
}

// Value returns A after the changes so far.
func (b *Batch) Value() Point {
	value := b.next.secret.point(b.next.product)
	b.products.Add(&b.products, &b.next.product)
	b.values.AddMixed(&value)
	return value.Bytes()
}

// Finish returns the new Set, once it has checked against faulty memory that the set follows
// from the last one and that the values handed out were right. The Batch is then spent.
func (b *Batch) Finish() (*Set, error) {
	b.shrink()
	next := b.next
	secret := next.secret
	next.spare = next.product
	next.value = secret.point(next.product)

	var before, after, products fr.Element
	before.Mul(&b.base.product, &b.added)
	after.Mul(&next.product, &b.removed)
	products.Add(&b.products, &b.base.product).Add(&products, &next.product)
	values := b.values
	values.AddMixed(&b.base.value).AddMixed(&next.value)
	if want := secret.point(products); before != after || !want.Equal(new(bls.G1Affine).FromJacobian(&values)) {
		return nil, ErrDamaged
	}
	return &next, nil
}
