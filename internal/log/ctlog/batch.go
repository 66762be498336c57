package ctlog

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	maxBatch     = 512         // writes taken from one queue for one head
	maxBatchCost = 8 << 20     // see batch.cost
	maxStaging   = time.Second // for work that can be split over several batches
)

// errNextBatch sends a write on to the next batch.
var errNextBatch = errors.New("not in this batch")

// A batch is the new entries that are to go under one head, as they are being staged.
type batch struct {
	base    state.View
	draft   state.Draft
	entries *EntryReader
	health  *health

	begun     time.Time // by the system's clock
	now       time.Time // by the log's
	time      time.Time // of the head and its entries: now, unless that is not after the last head
	expiryDue func(now time.Time) bool
	mustSign  bool // even with no new entry

	subjects []*subject // of each entry
	records  [][]byte
	objects  map[string][]byte
	cost     int   // bytes and names staged
	err      error // if set, the draft is unusable
}

// full reports whether work that can be split over several batches should stop here.
// The time limit is for a distant store, which such work reads once for each entry.
func (b *batch) full() bool {
	n := len(b.subjects)
	return n >= maxBatch/2 || b.cost > maxBatchCost || n > 0 && time.Since(b.begun) > maxStaging
}

func (b *batch) hasStaged(id proof.CertID) bool {
	return slices.ContainsFunc(b.subjects, func(s *subject) bool { return s.ID == id })
}

// append stages a new entry. The caller has checked that the event may happen, so a failure is
// a broken invariant or damaged memory. It spoils the whole batch, and finish reports it.
func (b *batch) append(s *subject, event entry.Event, authority []byte) *entry.Leaf {
	leaf := &entry.Leaf{Time: b.time, Cert: s.logged, Index: b.draft.Size(), Event: event, ID: s.ID}
	if b.err == nil {
		b.err = b.stage(s, leaf, authority)
	}
	return leaf
}

func (b *batch) stage(s *subject, leaf *entry.Leaf, authority []byte) error {
	if leaf.Event == entry.Expired && !b.now.After(s.NotAfter) {
		return fmt.Errorf("certificate %v came up for expiry before its time", s.ID)
	}
	if err := b.draft.Apply(&s.Cert, leaf.Event, leaf.Time); err != nil {
		return err
	}
	leaf.Accumulator, leaf.SearchRoot = b.draft.Roots()

	if leaf.Event.HasAuthority() {
		leaf.Authority = sha256.Sum256(authority)
		b.objects[store.BlobKey(leaf.Authority)] = authority
	}
	if s.chain != nil && !b.draft.HasFamily(s.Family) { // a known family's issuers are stored
		for i, digest := range s.issuers {
			b.objects[store.BlobKey(digest)] = s.chain[1+i].Raw
		}
	}

	record := entry.Record{Leaf: leaf.Bytes(), Precert: s.precert, Issuers: s.issuers}
	b.subjects = append(b.subjects, s)
	b.records = append(b.records, record.Bytes())
	b.cost += len(record.Leaf) + 256*len(s.SearchKeys)
	return b.draft.AddLeaf(tlog.RecordHash(record.Leaf))
}

// appendLogged stages an entry about a published certificate, which it reads back from the store
// as it was first admitted.
func (b *batch) appendLogged(ctx context.Context, id proof.CertID, event entry.Event, authority []byte) error {
	const damaged = "the index of entries by certificate is damaged"
	history := b.base.History(id)
	if len(history) == 0 {
		return b.health.halt(errors.New(damaged))
	}
	first, err := b.entries.loadPublished(ctx, history[0], 1)
	if err != nil {
		return err
	}
	if first[0].leaf.ID != id {
		return b.health.halt(errors.New(damaged))
	}

	s, err := subjectOfEntry(first[0])
	if err != nil {
		return err
	}
	b.append(s, event, authority)
	return nil
}

// expire stages the expiry of certificates past their last moment, as many as fit.
func (b *batch) expire(ctx context.Context) error {
	for !b.full() {
		id, found := b.draft.NextExpired(b.now)
		if !found {
			break
		}
		if err := b.appendLogged(ctx, id, entry.Expired, nil); err != nil {
			return err
		}
	}
	return nil
}

// tick is the write that asks for a head at the present time, once no expiry is left to do.
func tick(_ context.Context, b *batch) error {
	if b.expiryDue(b.now) {
		return errNextBatch
	}
	if b.base.Head().Time.Before(b.now) {
		b.mustSign = true
	}
	return nil
}

// finish returns the head that the staged entries lead to, unsigned. It has the roots worked out
// a second time, from the bytes to be stored: one flipped bit under a signature would end the log.
func (b *batch) finish() (proof.SignedHead, error) {
	if b.err != nil {
		return proof.SignedHead{}, b.err
	}
	head, err := b.draft.Finish()
	if err != nil {
		return head, err
	}
	head.Time = b.time

	leaves := make([]tlog.Hash, len(b.records))
	for i, encoded := range b.records {
		record, err := entry.ParseRecord(encoded)
		if err != nil {
			return head, errors.New("an entry changed in memory before it was written")
		}
		leaves[i] = tlog.RecordHash(record.Leaf)
	}
	return head, b.draft.Audit(head, leaves)
}
