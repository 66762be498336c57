// Package crl reads and judges certificate revocation lists (RFC 5280, sections 5 and 6.3).
//
// [Split] finds the lists in a file, [Read] turns one into a [List], and [List.Verify] ties it to a CA.
// Two questions can then be asked:
//
//   - Does the list revoke a certificate? That depends neither on the time nor on the list's scope, since a
//     revocation, a hold included, is final. See [FindRevocation].
//   - Do the lists cover a certificate, so that its absence from them means something? That takes lists that are
//     fresh, in scope and together complete. See [Cover].
//
// A list counts only if it is signed with the key of the certificate's own issuer, or with a key that
// succeeded it. See [KinshipOf].
package crl

import (
	"cmp"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"sync/atomic"
	"time"

	"github.com/ctstaple/ctstaple/internal/pki/chain"
)

// Limits, in bytes but for MaxLists. Input past any of them is refused with [ErrTooLarge].
const (
	// MaxSize bounds the DER.
	MaxSize = 128 << 20
	// MaxInput bounds the input as it comes, with any text around the list.
	MaxInput = 512 << 20
	// MaxEd25519Size bounds the signed part of an Ed25519 list, which has to be kept whole to be verified.
	MaxEd25519Size = 4 << 20
	// MaxLists bounds the lists in one input.
	MaxLists = 4096
	// maxField bounds each entry, the issuer's name, the extensions and the signature.
	maxField = 64 << 10
)

// MaxAuthority bounds the encoding of an entry's authority: the longest chain of a list's signer,
// with room for its framing.
const MaxAuthority = chain.MaxLength*chain.MaxCertificate + 1024

// clockSkew is how far ahead of ours an issuer's clock may be. It never extends a list's life.
const clockSkew = 5 * time.Minute

// Errors of reading.
var (
	ErrMalformed = errors.New("malformed CRL")
	ErrTooLarge  = errors.New("CRL too large")
)

// Reasons why a list says nothing about an issuer's certificates.
var (
	ErrIssuer            = errors.New("CRL is from another issuer")
	ErrAlgorithm         = errors.New("unsupported CRL signature algorithm")
	ErrSignature         = errors.New("CRL is not signed with the issuer's key")
	ErrKeyUsage          = errors.New("issuer's key usage lacks cRLSign")
	ErrCriticalExtension = errors.New("CRL has an unknown critical extension")
)

// Reasons why a certificate is not covered.
var (
	ErrNoList      = errors.New("no CRL from the certificate's issuer")
	ErrStale       = errors.New("CRL is stale")
	ErrNotYetValid = errors.New("CRL is not yet valid")
	ErrScope       = errors.New("certificate is outside the CRL's scope")
	ErrReasons     = errors.New("CRLs cover only some revocation reasons")
	ErrDelta       = errors.New("delta CRL and base CRL are needed together")
	ErrIndirect    = errors.New("unsupported use of an indirect CRL")
)

// A SerialKey stands for a serial number of any length or sign.
type SerialKey = [16]byte

// KeyOfSerial returns the first 16 bytes of the SHA-256 of a DER INTEGER's content octets.
func KeyOfSerial(content []byte) SerialKey {
	sum := sha256.Sum256(content)
	return SerialKey(sum[:16])
}

// KeyOf returns the key of a parsed certificate's serial number.
func KeyOf(cert *x509.Certificate) SerialKey {
	n := cert.SerialNumber
	// Two's complement, one byte wider than it can need to be.
	content := make([]byte, n.BitLen()/8+2)
	if n.Sign() < 0 {
		n = new(big.Int).Add(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(content))))
	}
	return KeyOfSerial(trimInteger(n.FillBytes(content)))
}

// trimInteger drops the leading octets that DER forbids.
func trimInteger(b []byte) []byte {
	for len(b) > 1 && (b[0] == 0 && b[1] < 0x80 || b[0] == 0xff && b[1] >= 0x80) {
		b = b[1:]
	}
	return b
}

func compareKeys(a, b SerialKey) int {
	if c := cmp.Compare(binary.BigEndian.Uint64(a[:]), binary.BigEndian.Uint64(b[:])); c != 0 {
		return c
	}
	return cmp.Compare(binary.BigEndian.Uint64(a[8:]), binary.BigEndian.Uint64(b[8:]))
}

// A List is a well-formed CRL, which anyone may have written until [List.Verify] says otherwise.
// It must not be changed, and is safe for concurrent use.
type List struct {
	Hash       [sha256.Size]byte // of the DER
	Size       int64             // of the DER
	RawIssuer  []byte
	ThisUpdate time.Time
	NextUpdate time.Time // zero if absent
	Number     *big.Int  // nil if absent
	BaseNumber *big.Int  // nil unless this is a delta CRL
	DeltaURLs  []string  // the HTTP locations of this list's deltas
	Entries    int       // all of them, whether or not they revoke

	issuer           Name
	scope            scope
	ownKeyOnly       bool  // the CA, which is AD CS, publishes a list for each of its keys
	respelledEntries bool  // some certificateIssuer is the list's own issuer, but not under the first rules
	delegated        bool  // some entry has a certificateIssuer
	foreign          bool  // some entry belongs to another issuer
	unusable         error // why the list may not be used at all
	revoked          []SerialKey
	signature        signature
	signer           atomic.Pointer[[]byte] // the SubjectPublicKeyInfo under which the signature last verified
}

// Issuer returns the issuer's name, for display.
func (l *List) Issuer() string { return displayName(l.RawIssuer) }

// Series returns a map key shared by the lists that replace one another, if one key signed them:
// those of one issuer name and scope, with deltas apart from complete lists.
func (l *List) Series() string {
	return fmt.Sprintf("%x/%x/%t", l.issuer, l.scope.raw, l.BaseNumber != nil)
}

// IssuerName returns the issuer's name, for matching.
func (l *List) IssuerName() Name { return l.issuer }

// Unrestricted reports whether l is a complete list of all its issuer's certificates.
func (l *List) Unrestricted() bool { return l.BaseNumber == nil && l.scope.raw == "" }

// Edition returns the list's place in its series.
func (l *List) Edition() Edition { return Edition{Date: l.ThisUpdate, Number: l.Number} }

// CheckTime returns [ErrNotYetValid], [ErrStale] or nil. A list with no nextUpdate never goes stale.
func (l *List) CheckTime(now time.Time) error {
	if l.ThisUpdate.After(now.Add(clockSkew)) {
		return fmt.Errorf("%w: it is dated %s", ErrNotYetValid, l.ThisUpdate.Format(time.RFC3339))
	}
	if !l.NextUpdate.IsZero() && now.After(l.NextUpdate) {
		return fmt.Errorf("%w: the next was due at %s", ErrStale, l.NextUpdate.Format(time.RFC3339))
	}
	return nil
}

// Verified is a list that speaks for the issuer it was verified against.
type Verified struct {
	*List
	Signer *x509.Certificate
}

// CheckSigner checks that the list bears issuer's name and signature. Repeating it with the same issuer is cheap.
func (l *List) CheckSigner(issuer *x509.Certificate) error {
	if !l.namesIssuer(issuer.RawSubject) {
		return fmt.Errorf("%w: %q, not %q", ErrIssuer, l.Issuer(), displayName(issuer.RawSubject))
	}
	spki := issuer.RawSubjectPublicKeyInfo
	if known := l.signer.Load(); known != nil && slices.Equal(*known, spki) {
		return nil
	}
	if err := l.signature.verify(issuer.PublicKey); err != nil {
		return err
	}
	if len(spki) > 0 {
		spki = slices.Clone(spki)
		l.signer.Store(&spki)
	}
	return nil
}

// Verify checks that issuer signed the list, may do so, and put nothing in it that forbids its use.
// It looks at no clock.
func (l *List) Verify(issuer *x509.Certificate) (Verified, error) {
	if l.signature.hash == crypto.MD5 && l.namesIssuer(issuer.RawSubject) {
		return Verified{}, fmt.Errorf("%w: MD5 is insecure", ErrAlgorithm)
	}
	if err := l.CheckSigner(issuer); err != nil {
		return Verified{}, err
	}
	if !allows(issuer, x509.KeyUsageCRLSign) { // RFC 5280, 6.3.3 (f)
		return Verified{}, ErrKeyUsage
	}
	if l.unusable != nil {
		return Verified{}, l.unusable
	}
	return Verified{List: l, Signer: issuer}, nil
}

func allows(cert *x509.Certificate, usage x509.KeyUsage) bool {
	// An empty key usage and an absent one both parse as zero.
	_, limited := extensionOf(cert, oidKeyUsage)
	return !limited || cert.KeyUsage&usage != 0
}

// Revokes reports whether the list revokes the issuer's certificate with that serial number.
// False alone does not mean that the certificate is good: see [Cover].
func (v Verified) Revokes(serial SerialKey) bool {
	_, found := slices.BinarySearchFunc(v.revoked, serial, compareKeys)
	return found
}

// Revoked returns every key for which Revokes is true, in byte order. The slice must not be changed.
func (v Verified) Revoked() []SerialKey { return v.revoked }

func malformed(what string) error { return fmt.Errorf("%w: %s", ErrMalformed, what) }
