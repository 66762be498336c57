package state

import (
	"container/heap"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

// A change is one entry's effect on the tables, which waits until the entry is durable.
type change struct {
	*Cert
	time   time.Time
	event  entry.Event
	status proof.Status
	slot   int
	name   string
}

// draft is the Draft of a Memory.
type draft struct {
	base     *tables
	lock     sync.Locker // shuts readers out of base
	search   *searchtree.Tree
	expiries *expiryHeap

	chron   chronTree
	batch   *accumulator.Batch
	set     *accumulator.Set // what batch came to, after Finish
	changes []*change
	latest  map[proof.CertID]*change
	rows    int
	blocked map[entry.Digest]bool
	expired []expiry // taken from the heap
}

func (d *draft) Size() uint64                    { return d.base.Size() + uint64(len(d.changes)) }
func (d *draft) IsBlocked(key entry.Digest) bool { return d.blocked[key] || d.base.blocked[key] }
func (d *draft) AddLeaf(hash tlog.Hash) error    { return d.chron.add(hash) }
func (d *draft) Prefetch([][]byte)               {}

func (d *draft) Roots() (accumulator.Point, searchtree.Hash) { return d.batch.Value(), d.search.Root() }

func (d *draft) Status(id proof.CertID) proof.Status {
	status, _ := d.find(id)
	return status
}

// find returns a certificate's status and its slot, or the slot that it would get.
func (d *draft) find(id proof.CertID) (proof.Status, int) {
	if c, staged := d.latest[id]; staged {
		return c.status, c.slot
	}
	if status, slot := d.base.Find(id); slot != none {
		return status, slot
	}
	return proof.Unknown, d.rows
}

func (d *draft) Apply(cert *Cert, event entry.Event, at time.Time) error {
	if d.Size() >= math.MaxInt32 {
		return errors.New("the log is full")
	}
	before, slot := d.find(cert.ID)
	after, err := event.After(before)
	if err != nil {
		return err
	}

	c := &change{Cert: cert, time: at, event: event, status: after, slot: slot}
	if after != before {
		if err := d.changeStatus(c, before); err != nil {
			return err
		}
	}
	if before == proof.Unknown {
		d.rows++
	}
	if event == entry.KeyBlocked {
		d.blocked[cert.Key] = true
	}
	d.changes = append(d.changes, c)
	d.latest[cert.ID] = c
	return nil
}

// changeStatus updates the search tree under each name, and then the accumulator.
func (d *draft) changeStatus(c *change, before proof.Status) error {
	for i, key := range c.SearchKeys {
		_, err := d.search.Set(key, searchtree.Value{Status: uint8(c.status), Index: d.Size()})
		if err != nil {
			return err
		}
		if i == 0 {
			c.name = string(key)
		}
	}

	switch {
	case c.status == proof.Current:
		d.batch.Add(c.slot, c.element)
	case before == proof.Current:
		return d.batch.Remove(c.slot, c.element)
	}
	return nil
}

func (d *draft) NextExpired(now time.Time) (proof.CertID, bool) {
	for d.expiries.due(now) {
		e := heap.Pop(d.expiries).(expiry)
		if r := d.base.rows.At(int(e.slot)); r.status == proof.Current {
			d.expired = append(d.expired, e)
			return r.id, true
		}
	}
	return proof.CertID{}, false
}

func (d *draft) CrossCheck(c *Cert) error {
	if d.Status(c.ID) != proof.Unknown {
		return nil
	}
	if _, listed := d.base.search.Path(c.SearchKeys[0]); listed {
		return fmt.Errorf("certificate %v is in the search tree but not in the index", c.ID)
	}
	return nil
}

func (d *draft) Finish() (proof.SignedHead, error) {
	set, err := d.batch.Finish()
	if err != nil {
		return proof.SignedHead{}, err
	}
	d.set = set

	root, err := chronRoot(d.Size(), &d.chron)
	return proof.SignedHead{Size: d.Size(), ChronRoot: root, SearchRoot: d.search.Root(), Accumulator: set.Value()}, err
}

func (d *draft) Audit(next proof.SignedHead, leaves []tlog.Hash) error {
	if err := d.search.Check(); err != nil {
		return err
	}
	if last := d.base.head; last != nil {
		// The new root takes only the right edge from the old tree, and so does the old root.
		if !Contains(d.base, *last) {
			return errors.New("the chronological tree no longer gives the last signed root")
		}
		if next.Size == last.Size && !SameRoots(next, *last) {
			return errors.New("the state has changed without an entry")
		}
	}

	again := d.base.chronTree()
	for _, leaf := range leaves {
		if err := again.add(leaf); err != nil {
			return err
		}
	}
	if root, err := chronRoot(again.size, &again); err != nil || root != next.ChronRoot {
		return errors.New("the entries to be written do not give the new chronological root")
	}
	return nil
}

func (d *draft) Flush() {
	for _, hash := range d.chron.staged {
		d.base.hashes.Append(hash)
	}
	for _, c := range d.changes {
		d.base.add(c)
		if c.event == entry.Issued {
			heap.Push(d.expiries, expiry{notAfter: c.NotAfter.Unix(), slot: int32(c.slot)})
		}
	}

	d.chron.staged = d.chron.staged[:0]
	d.changes = d.changes[:0]
	clear(d.latest)
}

func (d *draft) Publish(head proof.SignedHead) {
	d.lock.Lock()
	defer d.lock.Unlock()
	d.Flush()
	d.base.head = &head
	d.base.set = d.set
	d.base.search = d.search.Commit()
}

func (d *draft) Rollback() {
	d.search.Rollback()
	for _, e := range d.expired {
		heap.Push(d.expiries, e)
	}
}
