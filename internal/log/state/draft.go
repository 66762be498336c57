package state

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/ctstaple/ctstaple/internal/protocol/entry"
	"github.com/ctstaple/ctstaple/internal/scheme/accumulator"
	"github.com/ctstaple/ctstaple/internal/scheme/searchtree"
	"github.com/ctstaple/ctstaple/proof"
)

const (
	// maxEntries is the most that the index in a leaf can count.
	maxEntries = 1 << 40

	// prefetchers is how many reads wait for the disk at once. It need not match the cores.
	prefetchers = 8
)

// A stagedCert is a certificate that a draft has looked up.
type stagedCert struct {
	published certRow
	status    proof.Status
	slot      uint64
}

// draft is the Draft of a Disk.
type draft struct {
	base     *tables
	lock     sync.Locker // shuts readers out of base
	search   *searchtree.Tree
	recorder *recorder

	chron   *chronTree
	batch   *accumulator.Batch
	set     *accumulator.Set // what batch came to, after Finish
	changes []*change
	certs   map[proof.CertID]*stagedCert
	blocked map[entry.Digest]bool

	expired     []expiry // read from the queue, and yet to be returned
	lastExpired *expiry
}

func (d *draft) Size() uint64                    { return d.base.Size() + uint64(len(d.changes)) }
func (d *draft) IsBlocked(key entry.Digest) bool { return d.blocked[key] || d.base.IsBlocked(key) }

func (d *draft) Status(id proof.CertID) proof.Status { return d.find(id).status }

func (d *draft) Roots() (accumulator.Point, searchtree.Hash) { return d.batch.Value(), d.search.Root() }

func (d *draft) HasFamily(key FamilyKey) bool {
	_, known := d.recorder.families.number(key)
	return known
}

func (d *draft) find(id proof.CertID) *stagedCert {
	if c, known := d.certs[id]; known {
		return c
	}
	c := &stagedCert{published: d.base.cert(id)}
	c.status = c.published.status
	if c.status != proof.Unknown {
		c.slot = c.published.slot()
	}
	d.certs[id] = c
	return c
}

func (d *draft) Prefetch(certs []*Cert) {
	var readers sync.WaitGroup
	for share := range slices.Chunk(certs, len(certs)/prefetchers+1) {
		readers.Go(func() {
			for _, c := range share {
				d.base.cert(c.ID)
				for _, key := range c.SearchKeys {
					d.search.Prefetch(key)
				}
			}
		})
	}
	readers.Wait()
}

func (d *draft) Apply(cert *Cert, event entry.Event, at time.Time) error {
	if d.Size() >= maxEntries {
		return errors.New("the log is full")
	}
	staged := d.find(cert.ID)
	after, err := event.After(staged.status)
	if err != nil {
		return err
	}
	if staged.status == proof.Unknown {
		staged.slot = d.Size()
	}
	// A new encoding changes neither the search tree nor the accumulator, so nothing below would notice.
	if staged.published.status == proof.Current && !d.base.set.Has(int(staged.slot), cert.element) {
		return fmt.Errorf("certificate %v is current in the index, but is not in the accumulator", cert.ID)
	}

	c := &change{Cert: cert, time: at, event: event, before: staged.status, after: after}
	if c.after != c.before {
		if err := d.changeStatus(c, int(staged.slot)); err != nil {
			return err
		}
	}
	if event == entry.KeyBlocked {
		d.blocked[cert.Key] = true
	}
	staged.status = after
	d.changes = append(d.changes, c)
	return nil
}

// changeStatus updates the search tree under each name, and then the accumulator.
func (d *draft) changeStatus(c *change, slot int) error {
	for i, key := range c.SearchKeys {
		isNew, err := d.search.Set(key, searchtree.Value{Status: uint8(c.after), Index: d.Size()})
		if err != nil {
			return err
		}
		// No hash covers the indexes, and one flipped bit in them could bring back a revoked certificate.
		if i == 0 && isNew != (c.before == proof.Unknown) {
			return fmt.Errorf("the search tree and the index disagree on whether certificate %v is logged", c.ID)
		}
	}

	switch {
	case c.after == proof.Current:
		d.batch.Add(slot, c.element)
	case c.before == proof.Current:
		return d.batch.Remove(slot, c.element)
	}
	return nil
}

func (d *draft) AddLeaf(hash tlog.Hash) error {
	d.changes[len(d.changes)-1].leaf = hash
	return d.chron.add(hash)
}

func (d *draft) NextExpired(now time.Time) (proof.CertID, bool) {
	queue := d.recorder.expiries
	if len(d.expired) == 0 && queue.due(now) {
		start := queue.soonest
		if last := d.lastExpired; last != nil {
			start = expiry{NotAfter: last.NotAfter, Slot: last.Slot + 1}
		}
		d.expired = queue.expired(start, now)
	}
	if len(d.expired) == 0 {
		return proof.CertID{}, false
	}

	d.lastExpired = &d.expired[0]
	d.expired = d.expired[1:]
	return d.base.entry(d.lastExpired.Slot).id, true
}

func (d *draft) Finish() (proof.SignedHead, error) {
	set, err := d.batch.Finish()
	if err != nil {
		return proof.SignedHead{}, err
	}
	d.set = set

	root, err := chronRoot(d.Size(), d.chron)
	head := proof.SignedHead{Size: d.Size(), ChronRoot: root, SearchRoot: d.search.Root(), Accumulator: set.Value()}
	return head, errors.Join(d.base.err(), err)
}

func (d *draft) Audit(next proof.SignedHead, leaves []tlog.Hash) error {
	if err := d.search.Check(); err != nil {
		return err
	}

	again := d.chron.fromBase(d.base.Size())
	if last := d.base.head; last != nil {
		// The new root takes only the right edge from the old tree, and so does the old root.
		if root, err := chronRoot(again.size, again); err != nil || root != last.ChronRoot {
			return errors.New("the chronological tree no longer gives the last signed root")
		}
		if next.Size == last.Size && !SameRoots(next, *last) {
			return errors.New("the state has changed without an entry")
		}
	}

	for _, leaf := range leaves {
		if err := again.add(leaf); err != nil {
			return err
		}
	}
	if root, err := chronRoot(again.size, again); err != nil || root != next.ChronRoot {
		return errors.New("the entries to be written do not give the new chronological root")
	}
	return nil
}

func (d *draft) Keep()                         { d.end(nil) }
func (d *draft) Publish(head proof.SignedHead) { d.end(&head) }
func (d *draft) Rollback()                     { d.search.Rollback() }

func (d *draft) end(head *proof.SignedHead) {
	d.lock.Lock()
	defer d.lock.Unlock()
	d.base.Put(d.chron.count, d.chron.staged)
	for _, c := range d.changes {
		staged := d.certs[c.ID]
		staged.published = d.recorder.record(c, staged.published)
	}

	d.base.head = head
	d.base.set = d.set
	d.base.search = d.search.Commit()
}
