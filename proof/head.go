package proof

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

// SignedHeadSize is the length of an encoded [SignedHead].
const SignedHeadSize = 200

// ClockTolerance is how far in the future a head may be dated, unless a policy says otherwise.
// It never adds to the age that a head may have.
const ClockTolerance = 5 * time.Minute

// A SignedHead is a log's statement of its whole state at one time, not yet checked.
type SignedHead struct {
	Log         LogHint
	Size        uint64    // number of entries
	Time        time.Time // to the millisecond
	ChronRoot   [32]byte  // root of the RFC 6962 tree of entries
	SearchRoot  [32]byte
	Accumulator [48]byte
	Signature   [64]byte
}

// ParseSignedHead reads what [SignedHead.Bytes] wrote.
func ParseSignedHead(b []byte) (SignedHead, error) {
	var h SignedHead
	s := cryptobyte.String(b)
	if !s.CopyBytes(h.Log[:]) || !s.ReadUint64(&h.Size) || !readTime(&s, &h.Time) ||
		!s.CopyBytes(h.ChronRoot[:]) || !s.CopyBytes(h.SearchRoot[:]) || !s.CopyBytes(h.Accumulator[:]) ||
		!s.CopyBytes(h.Signature[:]) || !s.Empty() || h.Size > maxTreeSize {
		return SignedHead{}, fmt.Errorf("%w: not a signed head", ErrMalformed)
	}
	return h, nil
}

func readTime(s *cryptobyte.String, t *time.Time) bool {
	const year10000 = 253402300800000
	var ms uint64
	if !s.ReadUint64(&ms) || ms >= year10000 {
		return false
	}
	*t = time.UnixMilli(int64(ms)).UTC()
	return true
}

// Bytes returns the encoded head. The signature comes last and covers what is before it.
func (h SignedHead) Bytes() []byte {
	b := binary.BigEndian.AppendUint64(h.Log[:], h.Size)
	b = binary.BigEndian.AppendUint64(b, uint64(h.Time.UnixMilli()))
	return slices.Concat(b, h.ChronRoot[:], h.SearchRoot[:], h.Accumulator[:], h.Signature[:])
}

// A Head is a head whose signature has been checked. It is immutable.
type Head struct {
	log    *Log
	signed SignedHead
	value  accumulator.Value
}

// VerifyHead checks that l signed h. It does not look at the time: see [Head.CheckFresh].
func (l *Log) VerifyHead(h SignedHead) (*Head, error) {
	if h.Log != l.id.Hint() {
		return nil, fmt.Errorf("%w: the head is from log %v, not from %v", ErrUnknownLog, h.Log, l.id.Hint())
	}
	// Go through the encoding, so that the Head holds nothing that the signature does not cover.
	encoded := h.Bytes()
	h, err := ParseSignedHead(encoded)
	if err != nil {
		return nil, err
	}
	if !l.signs(signed.Head, encoded[:SignedHeadSize-len(h.Signature)], h.Signature) {
		return nil, fmt.Errorf("%w: log %s did not sign this head", ErrBadSignature, l.URL())
	}
	value, err := accumulator.ParseValue(h.Accumulator)
	if err != nil {
		return nil, fmt.Errorf("%w: accumulator value: %w", ErrMalformed, err)
	}
	return &Head{log: l, signed: h, value: value}, nil
}

// Log returns the log that signed the head.
func (h *Head) Log() *Log { return h.log }

// Signed returns the head as the log signed it.
func (h *Head) Signed() SignedHead { return h.signed }

// Size returns the number of entries under the head.
func (h *Head) Size() uint64 { return h.signed.Size }

// Time returns when the head was signed.
func (h *Head) Time() time.Time { return h.signed.Time }

// Expiry returns the last moment at which the head may be relied on. A positive maxAge can
// bring that forward, but never past the log's own validity.
func (h *Head) Expiry(maxAge time.Duration) time.Time {
	if maxAge <= 0 || maxAge > h.log.validFor {
		maxAge = h.log.validFor
	}
	return h.signed.Time.Add(maxAge)
}

// CheckFresh checks that now is not past the head's [Head.Expiry], and is at most tolerance
// before its time.
func (h *Head) CheckFresh(now time.Time, maxAge, tolerance time.Duration) error {
	const layout = "2006-01-02T15:04:05.000Z07:00"
	signedAt := h.signed.Time
	if expiry := h.Expiry(maxAge); now.After(expiry) {
		return fmt.Errorf("%w: signed at %s and good for %v, but it is now %s", ErrTooOld,
			signedAt.Format(layout), expiry.Sub(signedAt), now.UTC().Format(layout))
	}
	if signedAt.After(now.Add(tolerance)) {
		return fmt.Errorf("%w: signed at %s, but it is now %s and the clock tolerance is %v", ErrFromFuture,
			signedAt.Format(layout), now.UTC().Format(layout), tolerance)
	}
	return nil
}
