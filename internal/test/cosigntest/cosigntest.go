// Package cosigntest makes committees whose keys a test holds, so that they sign whatever it likes,
// and forges what a dishonest log can. For members that judge for themselves, use package logtest.
package cosigntest

import (
	"fmt"
	"math/big"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"

	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/cosign"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// A Committee is a committee with its members' secrets.
type Committee struct {
	*proof.Committee
	Secrets []*cosign.Secret
	log     *proof.Log
}

// New returns a committee of new keys. Nothing listens at its members' URLs.
func New(tb testing.TB, log *proof.Log, threshold, size int) *Committee {
	tb.Helper()
	secrets := make([]*cosign.Secret, size)
	for i := range secrets {
		secrets[i] = cosign.GenerateSecret()
	}
	return Of(tb, log, threshold, secrets...)
}

// Of is New with the given keys.
func Of(tb testing.TB, log *proof.Log, threshold int, secrets ...*cosign.Secret) *Committee {
	tb.Helper()
	var members []*proof.Cosigner
	for i, secret := range secrets {
		url := fmt.Sprintf("https://cosigner-%d.invalid", i+1)
		member, err := proof.NewCosigner(log.ID(), "", url, secret.Public().Bytes(), secret.ProvePossession())
		if err != nil {
			tb.Fatal(err)
		}
		members = append(members, member)
	}

	committee, err := proof.NewCommittee(log.ID(), threshold, members)
	if err != nil {
		tb.Fatal(err)
	}
	return &Committee{Committee: committee, Secrets: secrets, log: log}
}

// Sign returns the cosignature of a certificate by the members whose bits are in signers.
func (c *Committee) Sign(head proof.SignedHead, id proof.CertID, signers uint32) proof.Cosignature {
	return c.sign(signed.CosignedCertificate(c.log.ID(), c.log.AccumulatorKey(), head.Bytes(), id), signers)
}

// SignHead is Sign for a head alone.
func (c *Committee) SignHead(head proof.SignedHead, signers uint32) proof.Cosignature {
	return c.sign(signed.CosignedHead(c.log.ID(), c.log.AccumulatorKey(), head.Bytes()), signers)
}

func (c *Committee) sign(message []byte, signers uint32) proof.Cosignature {
	digest := cosign.Hash(message)
	var signatures []cosign.Signature
	for i, secret := range c.Secrets {
		if signers&(1<<i) != 0 {
			signatures = append(signatures, secret.Sign(digest))
		}
	}
	return proof.Cosignature{Committee: c.ID().Hint(), Signers: signers, Signature: cosign.Sum(signatures...).Bytes()}
}

// Forge returns a proof of currency for any certificate, made with a log's trapdoor: A/(x+s).
func Forge(tb testing.TB, trapdoor *accumulator.Secret, head proof.SignedHead, id proof.CertID) proof.Currency {
	tb.Helper()
	x, err := fr.Hash(id[:], []byte("CTSTAPLE-V1-ELEMENT_XMD:SHA-256"), 1)
	if err != nil {
		tb.Fatal(err)
	}
	var factor fr.Element
	factor.SetBytes(trapdoor.Bytes())
	factor.Add(&factor, &x[0])
	factor.Inverse(&factor)

	var point bls.G1Affine
	if _, err := point.SetBytes(head.Accumulator[:]); err != nil {
		tb.Fatal(err)
	}
	point.ScalarMultiplication(&point, factor.BigInt(new(big.Int)))
	return point.Bytes()
}
