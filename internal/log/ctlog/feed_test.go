package ctlog

import (
	"encoding/binary"
	"iter"
	"slices"
	"testing"
	"time"

	"github.com/ctstaple/ctstaple/internal/log/state"
	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/protocol/refusal"
	"github.com/ctstaple/ctstaple/proof"
)

// massRevocation is a view in which every entry revokes a certificate, a thousand in each second.
type massRevocation struct {
	state.View
	size uint64
}

func idOfEntry(index uint64) (id proof.CertID) {
	binary.BigEndian.PutUint64(id[:], index)
	return id
}

func (massRevocation) EntryTime(index uint64) time.Time { return time.Unix(1+int64(index/1000), 0) }

func (m massRevocation) SizeAt(t time.Time) uint64 { return min(m.size, uint64(max(t.Unix(), 0))*1000) }

func (m massRevocation) Head() *proof.SignedHead {
	return &proof.SignedHead{Size: m.size, Time: m.EntryTime(m.size - 1)}
}

func (massRevocation) RootAt(size uint64) ([32]byte, error) { return idOfEntry(size), nil }

func (m massRevocation) Revocations(start uint64) (iter.Seq[state.Revocation], int) {
	return func(yield func(state.Revocation) bool) {
		for i := start; i < m.size; i++ {
			if !yield(state.Revocation{Index: i, Event: entry.Revoked, ID: idOfEntry(i)}) {
				return
			}
		}
	}, int(m.size - start)
}

func TestPartsOfAMassRevocationJoinUp(t *testing.T) {
	v := massRevocation{size: 1_000_000}
	var next uint64
	var last *proof.FeedPart
	for next < v.size {
		part, err := cutPart(v, next)
		if err != nil {
			t.Fatal(err)
		}
		if last != nil && !part.Follows(last.End) {
			t.Fatalf("a gap at %d", next)
		}
		for _, id := range part.IDs {
			if id != idOfEntry(next) {
				t.Fatalf("entry %d is missing", next)
			}
			next++
		}
		if part.End.Size != next || len(part.IDs) != proof.MaxFeedIDs && next != v.size {
			t.Fatalf("a part with %d IDs up to entry %d ends at %d", len(part.IDs), next, part.End.Size)
		}
		// A part that ends within a batch must not vouch for the time of that batch.
		if next < v.size && !part.End.Time.Before(v.EntryTime(next)) {
			t.Fatalf("the part that ends at %d is dated %v", next, part.End.Time)
		}
		last = part
	}
}

func TestListThatOverflowsKeepsThePresentValidity(t *testing.T) {
	v := massRevocation{size: 2 * maxRecent}
	body, err := encodeRecent(v, time.Minute, time.Hour)
	if err != nil {
		t.Fatal(err)
	}
	ids := slices.Collect(slices.Chunk(body[16:], len(proof.CertID{})))
	if len(ids) != maxRecent || proof.CertID(ids[maxRecent-1]) != idOfEntry(v.size-1) {
		t.Errorf("%d IDs, of which the last is %x", len(ids), ids[len(ids)-1])
	}
	if _, err := encodeRecent(v, time.Hour, time.Hour); refusal.CodeOf(err) != refusal.TooLarge {
		t.Errorf("a list that lacks fresh revocations: %v", err)
	}
}
