// Package state is all that a log derives from its entries: the chronological tree, the search
// tree, the accumulator, and the indexes that find a certificate.
//
// The entries in the store are the truth, so a state can always be thrown away and rebuilt. The
// log uses it only through [State]; [Memory] implements that.
//
// Most methods of a [View] or a [Draft] return no error. An implementation whose reads can fail
// returns zero values, and reports the failure from [State.Read] or [Draft.Finish], so that
// nothing built on them is shown or signed.
package state

import (
	"iter"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// A State has any number of readers and one writer. It promises no durability.
type State interface {
	// Read runs f on the published view, which stays as it is meanwhile. f must be quick, since
	// the writer may be waiting to publish.
	Read(f func(View) error) error

	// Members yields a family's current certificates, without holding up the writer.
	Members(FamilyKey) iter.Seq2[proof.CertID, crl.SerialKey]

	// WithSerial yields the certificates that have a serial number, from any issuer, newest first.
	// It may take time in proportion to the log's size, but does not hold up the writer.
	WithSerial(crl.SerialKey) iter.Seq[proof.CertID]

	// MayHaveFingerprint yields, in the same way, the entries whose certificate has a SHA-256 hash,
	// and rarely others.
	MayHaveFingerprint(entry.Digest) iter.Seq[uint64]

	Writer
}

// Writer is the part of a State that only its one writer may call.
type Writer interface {
	// Published returns the published view, which only the caller can change.
	Published() View

	// Begin starts a draft. Publish it or roll it back before beginning another.
	Begin() Draft

	// ExpiryDue reports whether Draft.NextExpired may find a certificate.
	ExpiryDue(now time.Time) bool

	// Reserve is a hint that the state is about to grow to so many entries.
	Reserve(entries uint64)
}

// A View is everything under one head.
type View interface {
	// Head returns nil before the first head.
	Head() *proof.SignedHead

	Chronology
	Certificates
	Search(searchtree.Range, int) proof.Listing

	// Accumulator returns a set that never changes, and so may be used after Read returns.
	Accumulator() *accumulator.Set
}

// A Chronology answers by entry.
type Chronology interface {
	tlog.HashReader
	Size() uint64
	SizeAt(time.Time) uint64
	EntryTime(index uint64) time.Time
	LeafHash(index uint64) tlog.Hash
	FindLeaf(tlog.Hash) (index uint64, found bool)

	// Revocations yields the entries from start on that have an authority, and counts them.
	Revocations(start uint64) (entries iter.Seq[Revocation], count int)
}

// Certificates answers by certificate.
type Certificates interface {
	// Find returns a certificate's status and, if it is logged, its slot in the accumulator.
	Find(proof.CertID) (status proof.Status, slot int)

	// History returns the indexes of a certificate's entries, oldest first.
	History(proof.CertID) []uint64

	// Presence returns a certificate's path in the search tree, or nil.
	Presence(proof.CertID) proof.Presence

	// WithKey yields the certificates of a public key, or an error if the index is damaged.
	WithKey(entry.Digest) iter.Seq2[proof.CertID, error]

	IsBlocked(key entry.Digest) bool
	Count(proof.Status) int

	// Families returns the families that have current certificates.
	Families() []Family
	HasFamily(FamilyKey) bool
}

// A Draft stages entries on top of the published view, unseen by readers.
type Draft interface {
	Size() uint64
	Status(proof.CertID) proof.Status
	IsBlocked(key entry.Digest) bool

	// Apply stages an entry's effect on the search tree and the accumulator. A leaf commits to
	// the Roots that result, so its hash follows, by AddLeaf.
	Apply(c *Cert, event entry.Event, at time.Time) error
	Roots() (accumulator.Point, searchtree.Hash)
	AddLeaf(tlog.Hash) error

	// Prefetch is a hint that these keys of the search tree are about to change.
	Prefetch(keys [][]byte)

	// NextExpired returns a published, current certificate whose last moment is before now. It
	// returns each only once, unless the draft is rolled back.
	NextExpired(now time.Time) (id proof.CertID, found bool)

	// CrossCheck compares what the indexes say of c with the search tree. No hash covers the
	// indexes, and one flipped bit in them could bring back a revoked certificate.
	CrossCheck(c *Cert) error

	// Finish returns the size and the three roots that the staged entries lead to.
	Finish() (proof.SignedHead, error)

	// Audit works out the roots of next a second time, from the hashes of the staged leaves.
	Audit(next proof.SignedHead, leaves []tlog.Hash) error

	// Flush frees the memory of the entries staged so far, which can then not be rolled back.
	// It is for a start, when there are no readers.
	Flush()

	// Publish shows readers the finished draft, which is durable under head.
	Publish(head proof.SignedHead)
	Rollback()
}

// A Revocation is an entry that has an authority.
type Revocation struct {
	Index uint64
	Event entry.Event
	ID    proof.CertID
}

// RootAt returns the root that the chronological tree had at size.
func RootAt(v Chronology, size uint64) ([32]byte, error) { return chronRoot(size, v) }

// Contains reports whether head is part of the history in v.
func Contains(v Chronology, head proof.SignedHead) bool {
	if head.Size > v.Size() {
		return false
	}
	root, err := chronRoot(head.Size, v)
	return err == nil && root == head.ChronRoot
}

// SameRoots reports whether two heads describe one state, whenever they were signed.
func SameRoots(a, b proof.SignedHead) bool {
	return a.Size == b.Size && a.ChronRoot == b.ChronRoot && a.SearchRoot == b.SearchRoot && a.Accumulator == b.Accumulator
}
