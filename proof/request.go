package proof

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/crypto/cryptobyte"
)

const (
	requestVersion      = 1
	maxRequestSignature = 2048 // RSA-16384

	// requestContext starts the signed message, so that no signature from a TLS handshake can pass
	// for a request. A TLS 1.2 server signs 32 bytes of its peer's choice, then 32 random bytes of
	// its own; TLS 1.3 signatures start with 64 spaces. So this must stay longer than 64 bytes.
	requestContext = "ctstaple v1 revocation request: the holder of this key withdraws a certificate\x00"
)

// A Reason says how far a revocation request reaches.
type Reason uint8

// The reasons.
const (
	// Withdrawn revokes the one certificate.
	Withdrawn Reason = 1
	// KeyCompromise revokes every certificate with the key, and has the key refused from then on.
	KeyCompromise Reason = 2
)

// A RevocationRequest is a certificate's own key asking for its revocation. It names no log, so
// anyone can take it to any log.
type RevocationRequest struct {
	ID        CertID
	Reason    Reason
	Signature []byte
}

// SignRevocation makes a request with the certificate's RSA, ECDSA or Ed25519 key.
func SignRevocation(key crypto.Signer, id CertID, reason Reason) (RevocationRequest, error) {
	r := RevocationRequest{ID: id, Reason: reason}
	message, err := r.message(key.Public())
	if err != nil {
		return RevocationRequest{}, err
	}
	var opts crypto.SignerOpts = crypto.SHA256
	switch key.Public().(type) {
	case *rsa.PublicKey:
		opts = pssOptions()
	case ed25519.PublicKey:
		opts = crypto.Hash(0)
	}
	r.Signature, err = crypto.SignMessage(key, rand.Reader, message, opts)
	if err != nil {
		return RevocationRequest{}, fmt.Errorf("signing revocation request: %w", err)
	}
	return r, nil
}

// Verify checks that the request was signed by key, a certificate's PublicKey.
func (r RevocationRequest) Verify(key crypto.PublicKey) error {
	message, err := r.message(key)
	if err != nil {
		return err
	}
	digest := sha256.Sum256(message)
	var ok bool
	switch key := key.(type) {
	case *rsa.PublicKey:
		ok = rsa.VerifyPSS(key, crypto.SHA256, digest[:], r.Signature, pssOptions()) == nil
	case *ecdsa.PublicKey:
		ok = ecdsa.VerifyASN1(key, digest[:], r.Signature)
	case ed25519.PublicKey:
		ok = len(key) == ed25519.PublicKeySize && ed25519.Verify(key, message, r.Signature)
	}
	if !ok {
		return fmt.Errorf("%w: the revocation request was not signed by the certificate's key", ErrBadSignature)
	}
	return nil
}

func pssOptions() *rsa.PSSOptions {
	return &rsa.PSSOptions{SaltLength: rsa.PSSSaltLengthEqualsHash, Hash: crypto.SHA256}
}

func (r RevocationRequest) message(key crypto.PublicKey) ([]byte, error) {
	if r.Reason != Withdrawn && r.Reason != KeyCompromise {
		return nil, fmt.Errorf("%w: unknown revocation reason %d", ErrMalformed, r.Reason)
	}
	spki, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return nil, errors.Join(ErrBadSignature, fmt.Errorf("the key cannot sign revocation requests: %w", err))
	}
	keyHash := sha256.Sum256(spki)
	return slices.Concat([]byte(requestContext), keyHash[:], r.ID[:], []byte{byte(r.Reason)}), nil
}

// Bytes returns the encoded request.
func (r RevocationRequest) Bytes() []byte {
	return slices.Concat([]byte{requestVersion}, r.ID[:], []byte{byte(r.Reason)}, r.Signature)
}

// ParseRevocationRequest reads what [RevocationRequest.Bytes] wrote.
func ParseRevocationRequest(b []byte) (RevocationRequest, error) {
	var r RevocationRequest
	var version uint8
	s := cryptobyte.String(b)
	if !s.ReadUint8(&version) || version != requestVersion || !s.CopyBytes(r.ID[:]) ||
		!s.ReadUint8((*uint8)(&r.Reason)) || s.Empty() || len(s) > maxRequestSignature {
		return RevocationRequest{}, fmt.Errorf("%w: not a revocation request", ErrMalformed)
	}
	r.Signature = slices.Clone(s)
	return r, nil
}
