package ctlog

import (
	"container/heap"
	"crypto/sha256"
	"errors"
	"math"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/internal/store"
	"github.com/ctstaple/ctstaple/proof"
)

// A txn stages entries on top of the published state, unseen by readers.
type txn struct {
	log  *Log
	base *state
	now  time.Time // by the clock
	time time.Time // of the head and its entries: now, unless that is not after the last head
	sign bool      // even with no new entry

	set     *accumulator.Batch
	hashes  []tlog.Hash
	changes []*change
	latest  map[proof.CertID]*change
	rows    int
	blocked map[entry.Digest]bool
	due     []expiry // taken from the heap

	records [][]byte
	objects map[string][]byte
	cost    int // bytes and names staged, to bound a group
	begun   time.Time

	err error // the staged state is unusable
}

func (l *Log) begin(now, at time.Time) *txn {
	return &txn{
		log: l, begun: time.Now(), base: &l.published, now: now, time: at, set: l.published.set.Begin(), rows: l.published.rows.Len(),
		latest: make(map[proof.CertID]*change), blocked: make(map[entry.Digest]bool), objects: make(map[string][]byte),
	}
}

func (t *txn) size() uint64 { return t.base.size() + uint64(len(t.changes)) }

// ReadHashes implements tlog.HashReader.
func (t *txn) ReadHashes(positions []int64) ([]tlog.Hash, error) {
	return readHashes(&t.base.hashes, t.hashes, positions), nil
}

// find returns a certificate's slot, or the one it would get, and its status.
func (t *txn) find(id proof.CertID) (slot int, status proof.Status) {
	if c, ok := t.latest[id]; ok {
		return c.slot, c.status
	}
	if slot, ok := t.base.byID.Get(id); ok {
		return slot, t.base.rows.At(slot).status
	}
	return t.rows, proof.Unknown
}

func (t *txn) isBlocked(key entry.Digest) bool { return t.blocked[key] || t.base.blocked[key] }

// stage applies an event to the search tree and the accumulator. New and replayed entries both
// come through here, and then through hash.
func (t *txn) stage(s *subject, event entry.Event, at time.Time) error {
	if t.size() >= math.MaxInt32 {
		return errors.New("the log is full")
	}
	slot, before := t.find(s.id)
	after, err := event.After(before)
	if err != nil {
		return err
	}
	c := &change{subject: s, time: at, event: event, status: after, slot: slot}
	if after != before {
		for i, key := range s.keys {
			ref, err := t.log.tree.Set(key, searchtree.Value{Status: uint8(after), Index: t.size()})
			if err != nil {
				return err
			}
			if i == 0 {
				c.name = ref
			}
		}
		if after == proof.Current {
			t.set.Add(slot, s.element)
		} else if before == proof.Current {
			if err := t.set.Remove(slot, s.element); err != nil {
				return err
			}
		}
	}
	if before == proof.Unknown {
		t.rows++
	}
	if event == entry.KeyBlocked {
		t.blocked[s.key] = true
	}
	t.changes, t.latest[s.id] = append(t.changes, c), c
	return nil
}

// hash adds the leaf of the entry last staged to the chronological tree.
func (t *txn) hash(leafHash tlog.Hash) error {
	hashes, err := tlog.StoredHashesForRecordHash(int64(t.size()-1), leafHash, t)
	t.hashes = append(t.hashes, hashes...)
	return err
}

// append stages a new entry. The caller has checked that the event may happen, so a failure is
// a broken invariant or damaged memory, and spoils the whole txn.
func (t *txn) append(s *subject, event entry.Event, authority []byte) *entry.Leaf {
	leaf := &entry.Leaf{Time: t.time, Cert: s.cert, Index: t.size(), Event: event, ID: s.id}
	if t.err == nil {
		t.err = t.crossCheck(s, event)
	}
	if t.err == nil {
		t.err = t.stage(s, event, t.time)
	}
	if t.err != nil {
		return leaf
	}
	leaf.Accumulator, leaf.SearchRoot = t.set.Value(), t.log.tree.Root()
	if event.HasAuthority() {
		leaf.Authority = sha256.Sum256(authority)
		t.objects[store.BlobKey(leaf.Authority)] = authority
	}
	if _, known := t.base.byFamily[s.family]; !known && s.chain != nil {
		for i, digest := range s.issuers {
			t.objects[store.BlobKey(digest)] = s.chain[1+i].Raw
		}
	}
	record := entry.Record{Leaf: leaf.Bytes(), Precert: s.precert, Issuers: s.issuers}
	t.err = t.hash(tlog.RecordHash(record.Leaf))
	t.records = append(t.records, record.Bytes())
	t.cost += len(record.Leaf) + 256*len(s.keys)
	return leaf
}

// finish returns the head that the staged entries lead to, unsigned.
func (t *txn) finish() (proof.SignedHead, *accumulator.Set, error) {
	head := proof.SignedHead{Log: t.log.cfg.Identity.ID().Hint(), Size: t.size(), Time: t.time}
	if t.err != nil {
		return head, nil, t.err
	}
	set, err := t.set.Finish()
	if err != nil {
		return head, nil, err
	}
	head.Accumulator, head.SearchRoot = set.Value(), t.log.tree.Root()
	head.ChronRoot, err = chronRoot(head.Size, t)
	return head, set, err
}

// flush moves the staged entries into the tables. Readers must be shut out.
func (t *txn) flush() {
	for _, h := range t.hashes {
		t.base.hashes.Append(h)
	}
	for _, c := range t.changes {
		if t.base.apply(c); c.event == entry.Issued {
			heap.Push(&t.log.expiries, expiry{c.notAfter.Unix(), int32(c.slot)})
		}
	}
	t.hashes, t.changes = t.hashes[:0], t.changes[:0]
	clear(t.latest)
}

// publish shows readers the staged state, which is durable under head.
func (t *txn) publish(head proof.SignedHead, set *accumulator.Set) {
	t.log.mu.Lock()
	defer t.log.mu.Unlock()
	t.flush()
	t.base.head, t.base.set, t.base.search = &head, set, t.log.tree.Commit()
}

func (t *txn) rollback() {
	t.log.tree.Rollback()
	for _, e := range t.due {
		heap.Push(&t.log.expiries, e)
	}
}
