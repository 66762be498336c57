package proof

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"

	"github.com/ctstaple/ctstaple/internal/scheme/signed"
)

// MaxFeedIDs is the most certificates in a [FeedPart]. After a part that is full, the log may
// already have more to tell.
const MaxFeedIDs = 4096

// A FeedPart is one part of a log's revocation feed: every certificate that the entries between
// two positions revoke. Parts are an unbroken run if each one [FeedPart.Follows] the one before.
type FeedPart struct {
	Start, End FeedPosition
	IDs        []CertID
	Signature  [64]byte
}

// A FeedPosition is a place between two of a log's entries.
type FeedPosition struct {
	Size      uint64 // the number of entries before it
	ChronRoot [32]byte

	// Time dates the position. At the start of a part, no entry before the position is dated later.
	// At the end, every entry after the position is dated later, or will be.
	Time time.Time
}

// VerifyFeedPart parses b and checks that l signed it. It does not look at the clock.
func (l *Log) VerifyFeedPart(b []byte) (*FeedPart, error) {
	var p FeedPart
	s := cryptobyte.String(b)
	if !s.CopyBytes(p.Signature[:]) || !p.Start.read(&s) || !p.End.read(&s) || len(s)%len(CertID{}) != 0 {
		return nil, fmt.Errorf("%w: not a part of a revocation feed", ErrMalformed)
	}
	count := len(s) / len(CertID{})
	if p.End.Size < p.Start.Size || uint64(count) > min(p.End.Size-p.Start.Size, MaxFeedIDs) {
		return nil, fmt.Errorf("%w: a part of a revocation feed has %d certificates for the entries from %d to %d",
			ErrMalformed, count, p.Start.Size, p.End.Size)
	}
	if !l.signs(signed.FeedPart, b[len(p.Signature):], p.Signature) {
		return nil, fmt.Errorf("%w: log %s did not sign this part of a revocation feed", ErrBadSignature, l.URL())
	}

	p.IDs = make([]CertID, 0, count)
	for id := range slices.Chunk(s, len(CertID{})) {
		p.IDs = append(p.IDs, CertID(id))
	}
	return &p, nil
}

// Follows reports whether p starts where an earlier part ended, in the same history.
func (p *FeedPart) Follows(end FeedPosition) bool {
	return p.Start.Size == end.Size && p.Start.ChronRoot == end.ChronRoot
}

// Bytes returns the encoded part. The signature comes first and covers what is after it.
func (p *FeedPart) Bytes() []byte {
	b := slices.Concat(p.Signature[:], p.Start.bytes(), p.End.bytes())
	b = slices.Grow(b, len(p.IDs)*len(CertID{}))
	for _, id := range p.IDs {
		b = append(b, id[:]...)
	}
	return b
}

func (p *FeedPosition) read(s *cryptobyte.String) bool {
	return s.ReadUint64(&p.Size) && p.Size <= maxTreeSize && readTime(s, &p.Time) && s.CopyBytes(p.ChronRoot[:])
}

func (p *FeedPosition) bytes() []byte {
	b := binary.BigEndian.AppendUint64(nil, p.Size)
	b = binary.BigEndian.AppendUint64(b, uint64(p.Time.UnixMilli()))
	return append(b, p.ChronRoot[:]...)
}
