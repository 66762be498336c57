package accumulator

import (
	"cmp"
	"fmt"
	"iter"
	"slices"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// bucketSlots is how many slots share a bucket, the unit of copying and of saving.
const bucketSlots = 256

// MaxBucketBytes is the size of the largest saved bucket.
const MaxBucketBytes = bucketSlots * fr.Bytes

type bucket struct {
	number   int
	elements fr.Vector
}

// BucketOf returns the number of a slot's bucket.
func BucketOf(slot int) int { return slot / bucketSlots }

func (s *Set) bucketAt(number int) (position int, found bool) {
	return slices.BinarySearchFunc(s.buckets, number, func(b bucket, number int) int { return cmp.Compare(b.number, number) })
}

// SaveBucket returns the elements of a bucket, or nil if it has none. They are no secret.
func (s *Set) SaveBucket(number int) []byte {
	i, found := s.bucketAt(number)
	if !found {
		return nil
	}
	saved := make([]byte, len(s.buckets[i].elements)*fr.Bytes)
	for n, x := range s.buckets[i].elements {
		fr.BigEndian.PutElement((*[fr.Bytes]byte)(saved[n*fr.Bytes:]), x)
	}
	return saved
}

// LoadSet returns the set of the saved buckets, which come in order of their numbers. It works P out
// again, so the error is ErrDamaged unless they are exactly the elements that accumulate to value.
func LoadSet(secret *Secret, saved iter.Seq2[int, []byte], value Point) (*Set, error) {
	s := NewSet(secret)
	blind := random() // starting from 1, the first product would be x+s unblinded
	product := blind
	for number, encoded := range saved {
		elements, err := decodeElements(encoded)
		if err != nil {
			return nil, fmt.Errorf("%w: bucket %d: %w", ErrDamaged, number, err)
		}
		for _, x := range elements {
			product = secret.times(product, Element{x})
		}
		s.buckets = append(s.buckets, bucket{number: number, elements: elements})
		s.checksum = s.checksum.plus(elements...)
	}

	s.product.Div(&product, &blind)
	s.spare = s.product
	s.value = secret.point(s.product)
	if s.Value() != value {
		return nil, ErrDamaged
	}
	return s, nil
}

func decodeElements(encoded []byte) (fr.Vector, error) {
	if len(encoded) == 0 || len(encoded)%fr.Bytes != 0 {
		return nil, fmt.Errorf("it has %d bytes", len(encoded))
	}
	elements := make(fr.Vector, len(encoded)/fr.Bytes)
	for i := range elements {
		x, err := fr.BigEndian.Element((*[fr.Bytes]byte)(encoded[i*fr.Bytes:]))
		if err != nil {
			return nil, err
		}
		elements[i] = x
	}
	return elements, nil
}
