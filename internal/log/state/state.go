// Package state is all that a log derives from its entries: the chronological tree, the search
// tree, the accumulator, and the indexes that find a certificate.
//
// The entries in the store are the truth, so a state can always be thrown away and rebuilt. It is
// kept in a cache on disk, and only the accumulator's elements stay in memory. The log uses it
// through [State], which [Disk] implements.
//
// Most methods of a [View] or a [Draft] return no error. A read that fails returns zero values, and
// the failure is reported by [State.Read], [Draft.Finish] and [State.Err], so that nothing built on
// it is shown or signed.
package state

import (
	"context"
	"errors"
	"iter"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/pki/crl"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// ErrRebuilding means that there is nothing to read until the state has caught up with the store.
var ErrRebuilding = errors.New("the log is rebuilding its cache")

// A State has any number of readers and one writer. It promises no durability.
type State interface {
	// Read runs f on the published view, which stays as it is meanwhile. f must be quick, since
	// the writer may be waiting to publish.
	Read(f func(View) error) error

	// Members yields a family's current certificates, without holding up the writer.
	Members(FamilyKey) iter.Seq2[Member, error]

	// WithSerial yields the certificates that have a serial number, from any issuer, newest first.
	// It may take time in proportion to the log's size, but does not hold up the writer.
	WithSerial(crl.SerialKey) iter.Seq[proof.CertID]

	// MayHaveFingerprint yields, in the same way, the entries whose certificate has a SHA-256 hash,
	// and rarely others.
	MayHaveFingerprint(entry.Digest) iter.Seq[uint64]

	// Err wraps ErrRebuilding once a read has met damage, until the writer calls Reset.
	Err() error

	// Scrub looks for damage in all that is on disk, and calls pause between its steps.
	Scrub(ctx context.Context, pause func())

	Writer
}

// Writer is the part of a State that only its one writer may call.
type Writer interface {
	// Published returns the published view, which only the caller can change. It has no head at
	// first, and after Withdraw or Reset, and readers are then turned away.
	Published() View

	// Begin starts a draft. End it before beginning another, or calling any of the methods below.
	Begin() Draft

	// ExpiryDue reports whether Draft.NextExpired may find a certificate.
	ExpiryDue(now time.Time) bool

	// SaveIfDue makes a checkpoint if the memory, or the next start, calls for one.
	SaveIfDue() error

	// Withdraw takes away the head.
	Withdraw()

	// Reset empties the state.
	Reset() error

	// Distrust sees to it that the next start builds the state anew.
	Distrust()
}

// Logged is a certificate that has entries.
type Logged struct {
	ID     proof.CertID
	Status proof.Status
	Slot   uint64 // the index of the first
}

// A View is everything under one head.
type View interface {
	// Head is nil only in the writer's view.
	Head() *proof.SignedHead

	Chronology
	Certificates
	Search(searchtree.Range, int) proof.Listing

	// RootAt returns the root that the chronological tree had at size, checked against Head.
	RootAt(size uint64) ([32]byte, error)

	// CheckRevocation compares the indexes with a published entry that has an authority, and is about
	// a certificate with that public key. A difference counts as a failed read.
	CheckRevocation(r Revocation, key entry.Digest)

	// Accumulator returns a set that never changes, and so may be used after Read returns.
	Accumulator() *accumulator.Set
}

// A Chronology answers by entry.
type Chronology interface {
	tlog.HashReader
	Size() uint64
	SizeAt(time.Time) uint64
	EntryTime(index uint64) time.Time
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

	// Presence is Find, with the certificate's path in the search tree.
	Presence(proof.CertID) (status proof.Status, slot int, path proof.Presence)

	// WithKey yields the certificates of a public key whose slots are before end, newest first, or an
	// error if the index is damaged.
	WithKey(key entry.Digest, end uint64) iter.Seq2[Logged, error]

	IsBlocked(key entry.Digest) bool
	Count(proof.Status) int

	// Families returns the families that have current certificates.
	Families() []Family
}

// A Draft stages entries on top of the published view, unseen by readers.
type Draft interface {
	Size() uint64
	Status(proof.CertID) proof.Status
	IsBlocked(key entry.Digest) bool

	// Prefetch reads what Apply may need for some certificates, several at a time, and stages nothing.
	Prefetch([]*Cert)

	// Apply stages an entry's effect on the search tree and the accumulator. A leaf commits to
	// the Roots that result, so its hash follows, by AddLeaf.
	Apply(c *Cert, event entry.Event, at time.Time) error
	Roots() (accumulator.Point, searchtree.Hash)
	AddLeaf(tlog.Hash) error

	// HasFamily reports whether a published certificate is of a family.
	HasFamily(FamilyKey) bool

	// NextExpired returns a published, current certificate whose last moment is before now. A draft
	// returns each only once, soonest first.
	NextExpired(now time.Time) (id proof.CertID, found bool)

	// Finish returns the size and the three roots that the staged entries lead to.
	Finish() (proof.SignedHead, error)

	// Audit works out the roots of next a second time, from the hashes of the staged leaves.
	Audit(next proof.SignedHead, leaves []tlog.Hash) error

	// Keep ends a finished draft on the way to a head, while none is published.
	Keep()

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
