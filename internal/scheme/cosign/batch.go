package cosign

import (
	"crypto/rand"

	"github.com/consensys/gnark-crypto/ecc"
	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// A Signed is a message with what is said to be its signature.
type Signed struct {
	Digest    Digest
	Signature Signature
}

// VerifyBatch checks that k made every signature in batch, with one pairing check for them all.
//
// It checks a sum in which each has a fresh random weight of 128 bits. Without weights, a signer
// could make two wrong signatures whose errors cancel.
func (k *PublicKey) VerifyBatch(batch []Signed) error {
	switch len(batch) {
	case 0:
		return nil
	case 1:
		return k.Verify(batch[0].Digest, batch[0].Signature)
	}

	digests := make([]bls.G1Affine, len(batch))
	signatures := make([]bls.G1Affine, len(batch))
	weights := make([]fr.Element, len(batch))
	for i, signed := range batch {
		if signed.Signature.point.IsInfinity() {
			return ErrMismatch
		}
		digests[i] = signed.Digest.point
		signatures[i] = signed.Signature.point

		var weight [16]byte
		rand.Read(weight[:])
		weights[i].SetBytes(weight[:])
	}

	var sum Signed
	oneCore := ecc.MultiExpConfig{NbTasks: 1} // batches are background work, beside a server's handshakes
	if _, err := sum.Digest.point.MultiExp(digests, weights, oneCore); err != nil {
		return err
	}
	if _, err := sum.Signature.point.MultiExp(signatures, weights, oneCore); err != nil {
		return err
	}
	return k.Verify(sum.Digest, sum.Signature)
}

// FindInvalid returns the indexes, rising, of the signatures in batch that k did not make.
//
// It halves each part that fails. A good batch costs one pairing check, and one that is wrong
// throughout costs two for each signature: to spend nothing on a liar, use [PublicKey.VerifyBatch].
func (k *PublicKey) FindInvalid(batch []Signed) []int {
	if k.VerifyBatch(batch) == nil {
		return nil
	}
	if len(batch) == 1 {
		return []int{0}
	}

	half := len(batch) / 2
	invalid := k.FindInvalid(batch[:half])
	for _, i := range k.FindInvalid(batch[half:]) {
		invalid = append(invalid, half+i)
	}
	return invalid
}
