package entry

import (
	"errors"
	"math"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/scheme/signed"
	"github.com/ctstaple/ctstaple/proof"
)

// An SCT is a signed certificate timestamp, as RFC 6962, section 4.1, puts it in JSON.
type SCT struct {
	Version    uint8  `json:"sct_version"`
	LogID      []byte `json:"id"`
	Timestamp  uint64 `json:"timestamp"`
	Extensions []byte `json:"extensions"`
	Signature  []byte `json:"signature"`
}

// Verify checks that log signed s for cert, and returns the leaf that s promises.
func (s *SCT) Verify(log *proof.Log, cert Cert) (*Leaf, error) {
	id := log.ID()
	if s.Version != 0 || string(s.LogID) != string(id[:]) || s.Timestamp > math.MaxInt64 {
		return nil, errors.New("the SCT is not a version 1 SCT of this log")
	}
	leaf := &Leaf{Time: time.UnixMilli(int64(s.Timestamp)).UTC(), Cert: cert}
	if err := leaf.readExtensions(s.Extensions); err != nil {
		return nil, err
	}
	if !signed.VerifyCT(log.PublicKey(), leaf.Bytes(), s.Signature) {
		return nil, errors.New("the log did not sign this SCT for this certificate")
	}
	return leaf, nil
}

// Bytes returns s as TLS and certificates carry it (RFC 6962, section 3.2).
func (s *SCT) Bytes() ([]byte, error) {
	var b cryptobyte.Builder
	b.AddUint8(s.Version)
	b.AddBytes(s.LogID)
	b.AddUint64(s.Timestamp)
	b.AddUint16LengthPrefixed(func(b *cryptobyte.Builder) { b.AddBytes(s.Extensions) })
	b.AddBytes(s.Signature)
	return b.Bytes()
}

// ParseSCT reads what Bytes wrote. The result shares memory with s.
func ParseSCT(s cryptobyte.String) (*SCT, error) {
	sct := new(SCT)
	if !s.ReadUint8(&sct.Version) || !s.ReadBytes(&sct.LogID, len(proof.LogID{})) || !s.ReadUint64(&sct.Timestamp) ||
		!s.ReadUint16LengthPrefixed((*cryptobyte.String)(&sct.Extensions)) {
		return nil, errors.New("not an SCT")
	}
	sct.Signature = s
	return sct, nil
}
