package proof

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

// CosignatureSize is the length of an encoded [Cosignature], however many members signed.
const CosignatureSize = 56

// A Cosignature is the word of several members of one committee, not yet checked: on a certificate
// under a head, or on a head alone.
type Cosignature struct {
	Committee CommitteeHint
	Signers   uint32   // has the bit 1<<i if member i signed, counting from zero
	Signature [48]byte // the sum of their signatures
}

// ParseCosignature reads what [Cosignature.Bytes] wrote.
func ParseCosignature(b []byte) (Cosignature, error) {
	var c Cosignature
	s := cryptobyte.String(b)
	if !s.CopyBytes(c.Committee[:]) || !s.ReadUint32(&c.Signers) || !s.CopyBytes(c.Signature[:]) || !s.Empty() {
		return Cosignature{}, fmt.Errorf("%w: a cosignature has %d bytes, not %d", ErrMalformed, CosignatureSize, len(b))
	}
	return c, nil
}

// Bytes returns the encoded cosignature.
func (s Cosignature) Bytes() []byte {
	return slices.Concat(s.Committee[:], binary.BigEndian.AppendUint32(nil, s.Signers), s.Signature[:])
}

// Signers returns the members that s names, if they are a quorum of c. It does not check that they
// signed. Errors wrap [ErrNotCosigned].
func (c *Committee) Signers(s Cosignature) ([]*Cosigner, error) {
	if s.Committee != c.id.Hint() {
		return nil, fmt.Errorf("%w: the cosignature is from committee %v, not from %v", ErrNotCosigned, s.Committee, c.id.Hint())
	}
	if last := bits.Len32(s.Signers); last > len(c.members) {
		return nil, fmt.Errorf("%w: the cosignature names member %d, and committee %v has %d", ErrNotCosigned, last, s.Committee, len(c.members))
	}
	if count := bits.OnesCount32(s.Signers); count < c.threshold {
		return nil, fmt.Errorf("%w: the cosignature names %d of the members of committee %v, and a quorum is %d",
			ErrNotCosigned, count, s.Committee, c.threshold)
	}

	var signers []*Cosigner
	for i, member := range c.members {
		if s.Signers&(1<<i) != 0 {
			signers = append(signers, member)
		}
	}
	return signers, nil
}

// VerifyCosignedCurrency checks what [Head.VerifyCurrency] does, and that a quorum of c vouches for
// the certificate under this head. If only the second fails, the error wraps [ErrNotCosigned].
func (h *Head) VerifyCosignedCurrency(id CertID, p Currency, c *Committee, s Cosignature) error {
	err := h.verifyTogether(id, p, c, s)
	if err == nil {
		return nil
	}
	if wrong := h.VerifyCurrency(id, p); wrong != nil {
		return wrong
	}
	return err
}

// verifyTogether makes one pairing check of both proofs. It blames any failure on the cosignature.
func (h *Head) verifyTogether(id CertID, p Currency, c *Committee, s Cosignature) error {
	key, signature, err := c.decode(h.log, s)
	if err != nil {
		return err
	}
	message := signed.CosignedCertificate(h.log.id, h.log.file.AccumulatorKey, h.signed.Bytes(), id)
	equation, err := key.Equation(cosign.Hash(message), signature)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNotCosigned, err)
	}

	if h.log.accumulator.VerifyCosignedMember(h.value, accumulator.ElementOf(id), p, equation) != nil {
		return fmt.Errorf("%w: the members that committee %v's cosignature names did not sign for certificate %v under this head",
			ErrNotCosigned, s.Committee, id)
	}
	c.sums.keep(s.Signers, key)
	return nil
}

// VerifyCosignedHead checks that a quorum of c has replayed the log up to this head and found no
// fault. That vouches for the head's listings, but for no proof of currency. Errors wrap [ErrNotCosigned].
func (h *Head) VerifyCosignedHead(c *Committee, s Cosignature) error {
	key, signature, err := c.decode(h.log, s)
	if err != nil {
		return err
	}

	message := signed.CosignedHead(h.log.id, h.log.file.AccumulatorKey, h.signed.Bytes())
	if key.Verify(cosign.Hash(message), signature) != nil {
		return fmt.Errorf("%w: the members that committee %v's cosignature names did not sign this head", ErrNotCosigned, s.Committee)
	}
	c.sums.keep(s.Signers, key)
	return nil
}

// decode returns the signature in s, and the key of the quorum under which it must verify.
func (c *Committee) decode(log *Log, s Cosignature) (*cosign.PublicKey, cosign.Signature, error) {
	if c == nil || c.sums == nil {
		return nil, cosign.Signature{}, fmt.Errorf("%w: the committee was never loaded", ErrNotCosigned)
	}
	if c.log != log.id {
		return nil, cosign.Signature{}, fmt.Errorf("%w: committee %v is for another log than %s", ErrNotCosigned, c.id.Hint(), log.URL())
	}
	key, err := c.quorumKey(s)
	if err != nil {
		return nil, cosign.Signature{}, err
	}
	signature, err := cosign.ParseSignature(s.Signature[:])
	if err != nil {
		return nil, cosign.Signature{}, fmt.Errorf("%w: committee %v's cosignature is %w", ErrNotCosigned, s.Committee, err)
	}
	return key, signature, nil
}

func (c *Committee) quorumKey(s Cosignature) (*cosign.PublicKey, error) {
	signers, err := c.Signers(s)
	if err != nil {
		return nil, err
	}
	if known := c.sums.get(s.Signers); known != nil {
		return known, nil
	}

	keys := make([]*cosign.PublicKey, len(signers))
	for i, signer := range signers {
		keys[i] = signer.key
	}
	sum, err := cosign.SumKeys(keys...)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotCosigned, err)
	}
	return sum, nil
}
