package proof

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

// A RevocationList is every certificate that a log revoked within one head validity before
// Time: those that may still have a fresh staple. All clients get the same bytes.
type RevocationList struct {
	Time time.Time
	Size uint64 // the log's size at Time
	IDs  []CertID
}

// VerifyRevocationList parses b and checks that l signed it. It does not look at the time.
func (l *Log) VerifyRevocationList(b []byte) (*RevocationList, error) {
	var list RevocationList
	var sig signed.Signature
	s := cryptobyte.String(b)
	if !s.CopyBytes(sig[:]) || !s.ReadUint64(&list.Size) || !readTime(&s, &list.Time) || len(s)%len(CertID{}) != 0 {
		return nil, fmt.Errorf("%w: not a revocation list", ErrMalformed)
	}
	if !l.signs(signed.RevocationList, b[len(sig):], sig) {
		return nil, fmt.Errorf("%w: log %s did not sign this revocation list", ErrBadSignature, l.URL())
	}
	for id := range slices.Chunk(s, len(CertID{})) {
		list.IDs = append(list.IDs, CertID(id))
	}
	return &list, nil
}
