// Package signed defines the bytes that logs and cosigners sign, so that it can be seen in
// one place that none can pass for another.
//
// RFC 6962's messages start with a zero byte; ours start with a context string.
package signed

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"math/big"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// A Context says what kind of statement a signature is over.
type Context string

// The statements of this protocol.
const (
	Head           Context = "ctstaple v1 head\x00"
	RevocationList Context = "ctstaple v1 revocation list\x00"
	FeedPart       Context = "ctstaple v1 revocation feed\x00"
)

// Message returns what a log signs to state body. It binds both of the log's keys.
func (c Context) Message(logID [32]byte, accumulatorKey, body []byte) []byte {
	return slices.Concat([]byte(c), logID[:], accumulatorKey, body)
}

// TreeHead returns the TreeHeadSignature input of RFC 6962, section 3.5.
func TreeHead(t time.Time, size uint64, root [32]byte) []byte {
	b := binary.BigEndian.AppendUint64([]byte{0, 1}, uint64(t.UnixMilli()))
	return append(binary.BigEndian.AppendUint64(b, size), root[:]...)
}

// A Signature is r ‖ s on P-256, with the lower of the two values of s that verify.
type Signature = [64]byte

// Sign signs message. Like SignCT it is deterministic (RFC 6979), so replicas agree to the byte.
func Sign(key *ecdsa.PrivateKey, message []byte) (sig Signature, err error) {
	der, err := signDER(key, message)
	if err != nil {
		return sig, err
	}
	var r, s big.Int
	if !der.ReadASN1(&der, asn1.SEQUENCE) || !der.ReadASN1Integer(&r) || !der.ReadASN1Integer(&s) {
		return sig, errors.New("crypto/ecdsa returned a malformed signature")
	}
	r.FillBytes(sig[:32])
	lower(&s).FillBytes(sig[32:])
	return sig, nil
}

// Verify reports whether sig is key's signature of message.
func Verify(key *ecdsa.PublicKey, message []byte, sig Signature) bool {
	digest := sha256.Sum256(message)
	r, s := new(big.Int).SetBytes(sig[:32]), new(big.Int).SetBytes(sig[32:])
	return lower(s) == s && ecdsa.Verify(key, digest[:], r, s)
}

// lower returns the smaller of s and N−s. If that is s, it returns the very same pointer.
func lower(s *big.Int) *big.Int {
	if other := new(big.Int).Sub(elliptic.P256().Params().N, s); other.Cmp(s) < 0 {
		return other
	}
	return s
}

func signDER(key *ecdsa.PrivateKey, message []byte) (cryptobyte.String, error) {
	digest := sha256.Sum256(message)
	return key.Sign(nil, digest[:], crypto.SHA256)
}

// ecdsaWithSHA256 is the SignatureAndHashAlgorithm of RFC 5246, section 7.4.1.4.1.
const ecdsaWithSHA256 = 0x0403

// SignCT returns a TLS DigitallySigned structure over message, as RFC 6962 uses.
func SignCT(key *ecdsa.PrivateKey, message []byte) ([]byte, error) {
	der, err := signDER(key, message)
	if err != nil {
		return nil, err
	}
	var b cryptobyte.Builder
	b.AddUint16(ecdsaWithSHA256)
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(der) })
	return b.Bytes()
}

// VerifyCT checks a signature that SignCT made.
func VerifyCT(key *ecdsa.PublicKey, message []byte, sig cryptobyte.String) bool {
	var algorithm uint16
	var der cryptobyte.String
	digest := sha256.Sum256(message)
	return sig.ReadUint16(&algorithm) && algorithm == ecdsaWithSHA256 &&
		sig.ReadUint16LengthPrefixed(&der) && sig.Empty() && ecdsa.VerifyASN1(key, digest[:], der)
}
